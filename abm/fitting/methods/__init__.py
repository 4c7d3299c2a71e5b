"""The four ways to a likelihood, and the choice among them."""
