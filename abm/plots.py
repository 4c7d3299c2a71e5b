"""Figures of results. Each function returns a matplotlib Figure, and leaves pyplot alone.

Save one with `figure.savefig("name.pdf")`; in a notebook it shows itself. `style`, `colour`,
`label` and `PALETTE` give your own figures the same look.
"""

from abm.display.ages import ages
from abm.display.broods import calendar
from abm.display.cohorts import cohorts
from abm.display.convergence import convergence
from abm.display.courses import trajectories
from abm.display.evidence import evidence
from abm.display.extinctions import extinction
from abm.display.indices import sensitivity
from abm.display.lives import lexis, lives
from abm.display.phase import phase_plane
from abm.display.states import states
from abm.display.style import PALETTE, colour, label, style
from abm.display.sweeps import sweep

__all__ = [
    "PALETTE", "ages", "calendar", "cohorts", "colour", "convergence", "evidence", "extinction",
    "label", "lexis", "lives", "phase_plane", "sensitivity", "states", "style", "sweep",
    "trajectories",
]  # fmt: skip
