"""A show as a `mesa.Model` whose step is one frame, for Mesa's play, step and reset buttons."""

from __future__ import annotations

import base64
import io
import threading
import time
from collections.abc import Callable
from typing import Any

import mesa
import numpy as np

from abm.display.core.style import label
from abm.display.view.picture import Picture
from abm.display.view.show import Show
from abm.experiments.settings.experiment import Experiment

PIXELS = 1600
FRAME_RATE = 8  # a second, at speed 1; a greater speed skips frames


class Live(mesa.Model):
    """The player's thread steps it while clicks come in on another, so each takes the lock.

    It stays `running` after its show has ended, and until the page is closed. Mesa's buttons would
    otherwise stay disabled for the run that a slider starts next.
    """

    def __init__(self, *, experiment: Experiment, speed: Callable[[], float]) -> None:
        super().__init__(rng=0)
        self.show, self.speed = Show(experiment), speed
        self.picture = Picture(self.show, PIXELS)
        self._lock, self._stepped = threading.Lock(), 0.0
        self._drawn: tuple[tuple[int, int], dict[str, Any]] | None = None

    def step(self) -> None:
        speed = self.speed()
        time.sleep(max(self._stepped + 1 / (FRAME_RATE * min(speed, 1)) - time.monotonic(), 0))
        self._stepped = time.monotonic()
        with self._lock:
            if self.show.model.running:
                self.show.advance(max(round(speed), 1))

    def select(self, x: float, y: float) -> None:
        with self._lock:
            self.show.selected = self.picture.at(x, y)

    def frame(self) -> dict[str, Any]:
        """All that the page shows of the run now."""
        with self._lock:
            key = (self.show.frame, self.show.selected)
            if self._drawn is None or self._drawn[0] != key:
                self._drawn = key, self._draw()
            return self._drawn[1]

    def _draw(self) -> dict[str, Any]:
        show, image = self.show, io.BytesIO()
        self.picture.draw().save(image, "PNG", compress_level=1)
        model, failure, trouble = show.experiment.model, show.pacer.failure, show.outlook.trouble
        counts = [f"{label(model, name)} {show.counts[name]:,}" for name in model.by_name]
        gone = [label(model, name) for name in model.by_name if not show.counts[name]]
        solved = np.isfinite(show.outlook.mean).any()
        if solved and show.setup.system.templated:  # whose band is often too costly, and no fault
            trouble = ""
        notes = [
            failure and f"The run has stopped. {failure}",
            show.sampling(),
            f"None left of: {', '.join(gone)}." * bool(gone),
            trouble and f"The limit{' has no band' if solved else ' cannot be drawn'}. {trouble}",
            "The run has ended. Reset it, or change a setting."
            * (not show.model.running and not failure),
        ]
        return {
            "image": f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}",
            "summary": f"{show.clock()}: {', '.join(counts)}",
            "notes": list(filter(None, notes)),
            "life": show.story(),
        }
