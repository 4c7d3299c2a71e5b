"""Exact steps that count many events at once, in place of firing each."""
