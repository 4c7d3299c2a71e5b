"""Files that are written whole, by one writer, and that can be checked when they are read."""
