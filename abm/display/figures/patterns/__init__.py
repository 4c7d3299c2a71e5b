"""Figures of how individuals are distributed over places and over the values of traits."""
