"""Figures of sweeps, convergence and sensitivity."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import abm
from abm.display.core.style import BLUE, INK
from abm.experiments.results.sensitivity import Sensitivity
from abm.experiments.settings.experiment import resolve
from tests.display.drawn import collisions, lines, panel

plots = abm.plots
SMALL = {"size": 20, "replicates": 12, "seed": 1, "until": 8, "record_every": 2, "workers": 1}


def swept(model="attack-probability", **settings):
    return abm.run(model, **SMALL | settings)


@cache
def grid():
    return swept(sweep={"defended_catch": [2.5, 0.2, 1.0], "mimic_catch": [0.2, 0.9]})


def final(table, names):
    return table[table["time"] == 8].groupby(names)["defended"]


def test_one_axis_gives_densities_even_where_size_is_swept():
    found = swept(sweep={"size": [1000, 10, 100]}, size=None)
    figure = plots.sweep(found)
    axes, last = panel(figure, "model species: final density"), final(found.agents, "size")
    assert axes.get_xscale() == "log" and axes.lines[0].get_xdata().tolist() == [10, 100, 1000]
    assert np.allclose(axes.lines[0].get_ydata(), last.mean() / [10, 100, 1000])
    assert np.allclose(
        axes.lines[1].get_ydata(), final(found.limit, "size").mean() / [10, 100, 1000]
    )
    assert collisions(figure) == []


def test_two_axes_give_maps():
    figure, names = plots.sweep(grid()), ["mimic_catch", "defended_catch"]
    agents, limit, extinct = (
        panel(figure, f"model species: {view}") for view in ("agents", "limit", "extinct")
    )
    last = final(grid().agents, names)
    assert np.allclose(agents.images[0].get_array(), last.mean().unstack() / 20)
    assert np.allclose(
        limit.images[0].get_array(), final(grid().limit, names).mean().unstack() / 20
    )
    assert np.allclose(
        extinct.images[0].get_array(), last.agg(lambda n: 100 * (n == 0).mean()).unstack()
    )
    assert collisions(figure) == []


def test_rings_mark_where_small_populations_end_apart_from_the_limit():
    # The limit holds 0.2 mimics for each unit of size, and ten individuals seldom last.
    catches = {"defended_catch": 2.4, "mimic_catch": 0.8}
    settings = {"size": None, "until": 40, "record_every": 20, "replicates": 40}
    found = swept(parameters=catches, sweep={"size": [50, 5000]}, **settings)
    (rings,) = lines(panel(plots.sweep(found), "mimic: final density"), markerfacecolor="#ffffff")
    assert rings[:, 0].tolist() == [50]


def test_a_slice_of_a_grid_is_a_curve():
    axes = panel(plots.sweep(grid().where(mimic_catch=0.9)), "mimic: final density")
    assert axes.get_xlabel() == "defended_catch" and len(axes.lines[0].get_xdata()) == 3


def test_a_figure_of_runs_asks_which_point():
    with pytest.raises(abm.InputError, match="point="):
        plots.trajectories(grid())
    drawn = lines(panel(plots.trajectories(grid(), point=4), "mimic"), color=INK)[0][:, 1]
    assert np.allclose(drawn, grid().where(defended_catch=1, mimic_catch=0.2).limit["mimic"])


@pytest.mark.parametrize("count", [2, 3])
def test_a_space_filling_design_shows_every_point(count):
    names = ["defended_catch", "mimic_catch", "initial.mimic"][:count]
    ranges = {name: {"from": 0.2, "to": 1} for name in names}
    found = swept(sweep=ranges, design="latin", samples=6, replicates=4)
    figure = plots.sweep(found)
    if count == 2:
        assert np.allclose(figure.axes[0].collections[0].get_offsets(), found.points[names])
    else:
        drawn = [axes.lines[0].get_xdata() for axes in figure.axes[:3]]
        assert np.allclose(np.transpose(drawn), found.points[names])
    assert collisions(figure) == []


def test_values_that_are_not_finite_numbers_stand_side_by_side():
    days = {"sweep": {"day_length": [np.inf, 1]}, "parameters": {"season_days": 3}}
    found = swept("search-image", **days, until=1, record_every=None)
    assert [t.get_text() for t in plots.sweep(found).axes[0].get_xticklabels()] == ["1", "∞"]


def test_convergence_draws_the_gaps_and_both_slopes():
    study = abm.converge("attack-probability", [50, 200, 800], **SMALL | {"size": None})
    figure = plots.convergence(study)
    (axes,) = figure.axes
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")
    assert np.allclose(lines(axes, marker="o")[0], study.table[["size", "gap"]])
    for tint, slope in ((BLUE, study.slope), (INK, -0.5)):
        run, rise = np.diff(np.log(lines(axes, color=tint, marker="None")[0]), axis=0)[0]
        assert rise / run == pytest.approx(slope)
    assert collisions(figure) == []


def test_sobol_bars_are_the_indices_and_the_noise():
    columns = [kind + end for kind in ("first", "total") for end in ("", "_low", "_high")]
    indices = pd.DataFrame(
        [[0.5, 0.4, 0.6, 0.7, 0.6, 0.8], [0.1, 0, 0.2, 0.3, 0.2, 0.4]], columns=columns
    )
    indices = indices.assign(output="mimic", source="agents", parameter=["exponent", "mimic_catch"])
    noise = pd.DataFrame({"output": ["mimic"], "share": 0.2, "low": 0.15, "high": 0.25})
    figure = plots.sensitivity(Sensitivity(resolve("attack-probability"), indices, noise))
    axes = panel(figure, "mimic: agents")
    names = [text.get_text() for text in axes.get_yticklabels()]
    bars = [(names[round(bar.get_center()[1])], round(bar.get_width())) for bar in axes.patches]
    assert sorted(bars) == [
        ("demographic noise", 20), ("exponent", 50), ("exponent", 70),
        ("mimic_catch", 10), ("mimic_catch", 30),
    ]  # fmt: skip
    assert collisions(figure) == []
