"""Rules to stochastic runs."""
