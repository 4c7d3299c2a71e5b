"""An attack probability that emerges from what predators remember (ours)."""
