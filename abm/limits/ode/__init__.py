"""The limit of a model without continuous age: ODEs, maps and their noise."""
