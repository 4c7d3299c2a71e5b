"""Predators that learn and forget search images (Seno & Kohno 2010)."""
