"""Rules to their deterministic limit, its noise and its stability."""
