"""A model spelled out in compartments, channels and rows, for engines and limits."""
