import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex

import abm
from abm.display.core.style import colour
from abm.display.figures.lives import lexis, lives
from abm.models import built_in


def history_of(name, **settings):
    return abm.history(name, engine="mesa", seed=1, **settings)


@pytest.fixture(scope="module")
def learning():
    return history_of("attack-learning", size=12, until=2, record_every=0.5)


def states_at(figure, time):
    """The colours of the strips at one place along the axis."""
    (strips,) = figure.axes[0].collections
    spans = [path.get_extents().intervalx for path in strips.get_paths()]
    tints = zip(spans, strips.get_facecolors(), strict=True)
    return [to_hex(tint) for (left, right), tint in tints if left <= time < right]


def test_the_strips_show_the_recorded_states(learning):
    figure = lives(learning, stretch=False, end=2)
    model = abm.mesa_model("attack-learning", size=12, until=2, record_every=0.5, seed=1)
    for _ in range(3):
        model.step()
        shown = states_at(figure, model.now)
        for column in ("predator.naive", "predator.keen", "predator.averse"):
            assert shown.count(colour(built_in("attack-learning"), column)) == model.counts[column]


def test_fleeting_states_stretch_the_axis():
    history = history_of("search-image", size=3, until=1, parameters={"season_days": 6})
    figure = lives(history)
    assert "stretched" in figure.axes[0].get_xlabel()
    widths = [path.get_extents().width for path in figure.axes[0].collections[0].get_paths()]
    assert min(widths) > 0.01


def test_each_lexis_line_runs_from_birth_to_death():
    history = history_of("age-structure", size=6, until=1.5)
    axes = lexis(history, individuals=10**6, end=1.5).axes[0]
    prey = history[history.species == "prey"].groupby("individual")
    born = prey.time.first().to_numpy()
    ended = np.where(prey.event.last().isin(["eaten", "died"]), prey.time.last(), 1.5)
    lines = np.array(axes.collections[0].get_segments())
    assert sorted(lines[:, 0, 0]) == pytest.approx(sorted(born))
    assert sorted(lines[:, 1, 0]) == pytest.approx(sorted(ended))
    assert lines[:, 1, 1] == pytest.approx(lines[:, 1, 0] - lines[:, 0, 0])
    assert len(axes.lines[0].get_xdata()) == (history.event == "eaten").sum() > 0


def test_a_cohort_is_fanned_out_and_coloured_by_brood():
    history = history_of("broods", size=3, until=7)
    axes = lexis(history, individuals=60).axes[0]
    starts = [segment[0, 0] for segment in axes.collections[0].get_segments()]
    assert len(set(starts)) == 60
    broods = history[history.event == "born"].brood.dropna().unique()
    expected = {colour(built_in("broods"), f"prey.brood{brood}", cycle=5) for brood in broods}
    assert set(map(to_hex, axes.collections[0].get_colors())) == expected


def test_a_history_read_back_from_csv_can_be_drawn(learning):
    table = pd.read_csv(io.StringIO(learning.to_csv()))
    assert sorted(states_at(lives(table), 1)) == sorted(states_at(lives(learning), 1))
    lexis(table, "mimic").savefig(io.BytesIO(), dpi=20)


def test_a_time_when_nobody_is_left_is_an_empty_figure():
    history = history_of("search-image:fig3b", size=1)
    assert not lexis(history, "mimic", start=0.99, end=1).axes[0].collections[0].get_segments()


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda table: lives(table, "mimic"), "no species with states.*predator"),
        (lambda table: lexis(table, "mimik"), "Did you mean 'mimic'"),
        (lambda table: lives(table[table.species == "mimic"]), "No species in this history has"),
        (lambda table: lexis(table, start=3, end=1), "start must come before end"),
        (lambda table: lexis(table, individuals=0), "at least 1"),
        (lambda table: lexis(table[:0]), "empty"),
        (lambda table: lives(table[["time"]]), "from abm.history"),
    ],
)
def test_bad_requests_name_the_remedy(learning, draw, message):
    with pytest.raises(abm.InputError, match=message):
        draw(learning)
