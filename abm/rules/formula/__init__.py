"""Formulas: what they can hold, and what each operation means."""
