"""Small results that the tests of figures share, and ways to read what a figure holds."""

from functools import cache
from itertools import combinations

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex

import abm

_SETTINGS = {
    "search-image": {"size": 20, "until": 2, "parameters": {"season_days": 6}},
    "attack-probability:bistable": {"size": 100, "record_every": 1},
    "broods": {"size": 200, "until": 12},
    "broods:one-brood": {"size": 50, "until": 25},
    "age-structure": {"size": 40, "until": 1, "replicates": 6, "engine": "mesa"},
    "community": {
        "size": 2,
        "until": 4,
        "replicates": 6,
        "engine": "mesa",
        "parameters": {"season_days": 4, "defended_cycle": 2, "mimic_cycle": 3},
    },
}


@cache
def result(name):
    return abm.run(name, **{"replicates": 30, "seed": 1, "workers": 1, **_SETTINGS[name]})


def panel(figure, title):
    (found,) = [axes for axes in figure.axes if axes.get_title("left") == title]
    return found


def titles(figure):
    return [title for axes in figure.axes if (title := axes.get_title("left"))]


def lines(axes, **wanted):
    """The points of each line that has these properties, such as color="#000000"."""

    def has(line, name, value):
        found = getattr(line, f"get_{name}")()
        return (to_hex(found) if name.endswith("color") else found) == value

    return [
        line.get_xydata()
        for line in axes.lines
        if all(has(line, name, value) for name, value in wanted.items())
    ]


def edges(area, x):
    """The bottom and top of a shaded band at one x."""
    points = area.get_paths()[0].vertices
    at = points[np.isclose(points[:, 0], x), 1]
    return at.min(), at.max()


def legend(figure):
    boxes = [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes))]
    return [text.get_text() for box in boxes for text in box.get_texts()]


def collisions(figure):
    """Texts that overlap each other, or leave the figure."""
    renderer = FigureCanvasAgg(figure).get_renderer()
    drawn, draw_text = [], renderer.draw_text

    def record(gc, x, y, text, *args, mtext=None, **options):
        drawn.append(mtext)
        draw_text(gc, x, y, text, *args, mtext=mtext, **options)

    renderer.draw_text = record
    figure.draw(renderer)
    labels = [axis.label for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)]
    texts = {id(text): text for text in [*drawn, *labels] if text is not None and text.get_text()}
    boxes = [(text.get_text(), text.get_window_extent(renderer)) for text in texts.values()]
    assert len(boxes) > 4
    outside = [t for t, box in boxes if not all(figure.bbox.contains(*c) for c in box.corners())]
    return outside + [(s, t) for (s, a), (t, b) in combinations(boxes, 2) if a.overlaps(b)]
