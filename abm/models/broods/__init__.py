"""Periodical prey whose broods share a predator (Shiba-Matsumoto & Seno)."""
