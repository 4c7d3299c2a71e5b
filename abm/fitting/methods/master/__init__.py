"""The master equation, on the states that a few individuals can reach."""
