"""Figures of results. Each function returns a matplotlib Figure, and leaves pyplot alone.

Save one with `figure.savefig("name.pdf")`; in a notebook it shows itself. `style`, `colour`,
`label` and `PALETTE` give your own figures the same look.
"""

from abm.display.core.style import PALETTE, colour, label, style
from abm.display.figures.ages import ages
from abm.display.figures.broods import calendar
from abm.display.figures.cohorts import cohorts
from abm.display.figures.convergence import convergence
from abm.display.figures.courses import trajectories
from abm.display.figures.evidence import evidence
from abm.display.figures.extinctions import extinction
from abm.display.figures.fits import fit, posterior, profiles, residuals
from abm.display.figures.indices import sensitivity
from abm.display.figures.lives import lexis, lives
from abm.display.figures.patterns.maps import maps
from abm.display.figures.patterns.spread import occupancy, spread
from abm.display.figures.patterns.traits import traits
from abm.display.figures.phase import phase_plane
from abm.display.figures.states import states
from abm.display.figures.sweeps import sweep
from abm.display.figures.within import within

__all__ = [
    "PALETTE", "ages", "calendar", "cohorts", "colour", "convergence", "evidence", "extinction",
    "fit", "label", "lexis", "lives", "maps", "occupancy", "phase_plane", "posterior", "profiles",
    "residuals", "sensitivity", "spread", "states", "style", "sweep", "traits", "trajectories",
    "within",
]  # fmt: skip
