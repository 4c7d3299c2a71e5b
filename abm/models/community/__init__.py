"""Search images, ages and broods in one population (ours)."""
