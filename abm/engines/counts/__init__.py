"""The `exact` engine on counts."""
