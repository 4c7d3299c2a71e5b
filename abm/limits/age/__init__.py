"""The limit of a model with continuous age: a PDE, its noise and its equilibria."""
