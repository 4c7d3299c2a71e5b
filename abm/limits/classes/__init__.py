"""The limit over classes (compartment × age × traits) in each place, with rules as templates."""
