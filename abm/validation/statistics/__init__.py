"""Runs as a sample, what the limit predicts for it, and the sums that compare them."""
