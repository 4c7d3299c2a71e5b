"""A model as checked, plain data, and its saved form."""
