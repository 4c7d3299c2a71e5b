"""A model in words and equations."""
