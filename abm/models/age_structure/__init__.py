"""Prey with continuous age (Komori, Hirata, Satoh & Itoh)."""
