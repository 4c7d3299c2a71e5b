"""What all limits share: their equations, and the form of a solution."""
