"""The approximate `leap` engine."""
