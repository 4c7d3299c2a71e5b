"""Figures of results. Each function returns a matplotlib Figure, and leaves pyplot alone."""

from abm.display.style import PALETTE, colour, label, style

__all__ = ["PALETTE", "colour", "label", "style"]
