"""Runs an experiment to its result, and reads that."""
