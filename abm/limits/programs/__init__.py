"""Arithmetic that is traced once, and then run by fixed kernels."""
