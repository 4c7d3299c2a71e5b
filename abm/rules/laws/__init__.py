"""Probability laws, whose arguments are formulas."""
