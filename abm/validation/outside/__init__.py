"""Runs that another simulator made."""
