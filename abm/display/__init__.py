"""Figures, reports and the live view."""
