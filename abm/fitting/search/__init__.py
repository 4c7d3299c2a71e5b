"""Finds the maximum of a likelihood and follows its profiles, with nothing to tune."""
