"""Equilibria, stability and the long run."""
