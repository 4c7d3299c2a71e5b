"""Runs and their limit to a verdict."""
