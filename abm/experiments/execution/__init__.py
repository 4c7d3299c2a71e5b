"""Cuts an experiment into spans, and has workers run them."""
