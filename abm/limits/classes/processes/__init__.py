"""What flows, pulses and ageing do to the classes: their means, and the noise that they add."""
