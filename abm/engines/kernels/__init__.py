"""The parts that compiled engines are built from."""
