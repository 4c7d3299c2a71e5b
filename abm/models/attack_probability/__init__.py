"""Batesian mimicry with a general attack probability (Kato & Takada)."""
