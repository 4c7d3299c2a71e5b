"""The `exact` engine on birth times."""
