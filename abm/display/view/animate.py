"""The picture of the live view as a GIF, drawn without a browser."""

from __future__ import annotations

import io
import itertools
import math
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

from abm.errors import InputError, RunError
from abm.experiments.files.writing import write_atomically
from abm.experiments.settings.keywords import Source, WatchSettings, takes
from abm.experiments.settings.readers import about, read_count, read_positive

if TYPE_CHECKING:
    from PIL.Image import Image

    from abm.experiments.settings.experiment import Experiment

DEFAULT_FRAMES, MOST_FRAMES = 120, 2000
MOST_PIXELS = 1_000_000_000  # in all frames, which are held until the file is written
OPENING_FLOWS = 3  # shown frame by frame, as far as a third of the pictures go
LAST_PAUSE = 1500  # milliseconds


@takes(WatchSettings, engine="mesa")
def animate(
    experiment: Source,
    out: str | PathLike[str],
    *,
    frames: int | None = None,
    fps: float = 10,
    width: int = 960,
    **settings: Unpack[WatchSettings],
) -> Path:
    """Draw one run of Mesa agents beside its limit, as a GIF that loops.

    Args:
        experiment: A model, its name, or a file, as for `abm.run`.
        out: A new file, whose name ends in `.gif`.
        frames: At most this many pictures; 120 by default. They follow the first flows of a
            schedule closely, and are then spread over the rest of the run.
        fps: Pictures a second.
        width: In pixels. The height is 9/16 of it.

    Example:
        >>> abm.animate("attack-probability", "agents.gif", frames=5, size=10, until=1).name
        'agents.gif'
    """
    with about("frames", frames):
        frames = read_count(DEFAULT_FRAMES if frames is None else frames, 2, MOST_FRAMES)
    with about("fps", fps):
        delay = min(round(100 / read_positive(fps, 50)), 6000) * 10  # a GIF counts in hundredths
    with about("width", width):
        width = read_count(width, 320, 3840)
    if frames * width**2 * 9 / 16 > MOST_PIXELS:
        most = int(MOST_PIXELS / (width**2 * 9 / 16))
        raise InputError(f"frames = {frames} is too many at this width. Use {most} or fewer.")
    path = _new_file(out)

    from abm.display.view.outlook import to_watch

    pictures = list(_pictures(to_watch(experiment, **settings), frames, width))
    data = io.BytesIO()
    delays = [delay] * (len(pictures) - 1) + [max(delay, LAST_PAUSE)]
    pictures[0].save(
        data, "GIF", save_all=True, append_images=pictures[1:], duration=delays, loop=0
    )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, data.getvalue(), new=True)
    except OSError as error:
        raise RunError(f"Could not write {path}: {error.strerror}.") from None
    return path


def _new_file(out: str | PathLike[str]) -> Path:
    path = Path(out).expanduser()
    if path.suffix.lower() != ".gif":
        raise InputError(f"out = '{out}': must end in .gif, such as '{path.stem or 'agents'}.gif'.")
    if path.exists():
        raise InputError(f"{path} exists already. Choose another name, or delete it first.")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir():
        raise InputError(f"{folder} is a file, so nothing can go in it. Choose another place.")
    return path


def _length(experiment: Experiment) -> tuple[int, int]:
    """How many frames the live view would take, in all and for the first flows of a schedule.

    A run that fails is refused before any drawing.
    """
    from abm.display.view.outlook import job_to_watch
    from abm.display.view.show import Pacer
    from abm.engines.mesa.model import AgentModel

    pacer, length = Pacer(AgentModel(job_to_watch(experiment), collect=False)), 0
    legs, opening = pacer.model.setup.timeline.legs, 0
    flows = [k for k, leg in enumerate(legs) if leg.length and not experiment.model.continuous]
    while pacer.model.running:
        opening += pacer.model.legs_done <= max(flows[:OPENING_FLOWS], default=-1)
        pacer.advance()
        length += 1
    if pacer.failure:
        raise RunError(pacer.failure)
    return length, opening


def _pictures(experiment: Experiment, frames: int, width: int) -> Iterator[Image]:
    from abm.display.view.picture import Picture
    from abm.display.view.show import Show

    length, opening = _length(experiment)
    frames = min(frames, length + 1)
    show = Show(experiment)
    picture = Picture(show, width)
    close = min(opening, frames // 3)
    later = frames - close - 1
    stops = [
        *range(close),
        *(close + math.ceil(k * (length - close) / later) for k in range(later + 1)),
    ]
    for before, stop in itertools.pairwise([0, *stops]):
        show.advance(stop - before)
        yield picture.draw()
