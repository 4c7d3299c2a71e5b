"""`evolving-mimicry`: search images of a look, which the prey inherit with mutation."""
