"""Runs every cell of the manual's table of what combines."""

import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import abm
from abm import Flow, Pulse
from abm.display.view.picture import Picture
from abm.display.view.show import Show
from abm.experiments.settings.experiment import resolve
from tests.statistics import LEVEL, p_same

_PAGE = (Path(__file__).parents[1] / "docs" / "combinations.md").read_text(encoding="utf-8")
_HEAD, _, *_ROWS = (
    [re.sub(r"\[(.*)\]\(.*\)", r"\1", cell).strip(" `") for cell in line.split("|")[1:-1]]
    for line in _PAGE.splitlines()
    if line.startswith("|")
)
CELLS = {
    (word, column): cell.startswith("yes")
    for word, *cells in _ROWS
    for column, cell in zip(_HEAD[1:], cells, strict=True)
    if cell
}
WORDS = [row[0] for row in _ROWS]
NAMED = {"broods": "cycle", "ages": "max_age|continuous age", "inputs": "time"}
p = abm.Parameters(death=0.5)


@cache
def model_with(*words):
    """One species has all of them, and each bears on its deaths."""
    x = abm.Species(
        "x",
        ["calm", "wary"] if "states" in words else [],
        cycle=2 if "broods" in words else None,
        max_age=4 if "ages" in words else None,
        traits={"z": abm.Trait(0, 2, step=0.5, start=1)} if "traits" in words else {},
    )
    land = abm.Grid(3) if "places" in words else None
    hazard, rules, young = p.death, [x.at_rate(x.density / 4).dies()], {}
    if "states" in words:
        rules += [x.calm.at_rate(1).becomes(x.wary), x.wary.at_rate(0.4).dies()]
    if "ages" in words:
        hazard *= 0.5 + x.age / 4
    if "inputs" in words:
        hazard *= 1 + abm.sin(3 * abm.time) / 2
    if land:
        hazard *= 0.5 + land.x / 2
        rules.append(x.at_rate(1).disperses())
    if "traits" in words:
        hazard, young = hazard * x.z, {"z": abm.Choice({x.z: 2, 0.5: 1, 2: 1})}
    rules.append(x.at_rate(hazard).dies())
    if "broods" in words:
        year = Pulse(
            "year", [x.adult.each.leaves(abm.Poisson(5), **young), x.juvenile.each.develops()]
        )
        schedule = [Flow("life", rules, length=1), year]
    else:
        schedule = Flow("life", [*rules, x.at_rate(1).leaves(1, **young)])
    settings = {"initial": {"x": 1}, "space": land, "until": 2, "size": 20}
    every = {} if "broods" in words else {"record_every": 0.5}
    return abm.Model("cell", species=[x], parameters=p, schedule=schedule, **settings, **every)


@cache
def _run(model, engine="exact", size=20, replicates=400, death=0.5):
    settings = {"size": size, "replicates": replicates, "parameters": {"death": death}}
    return abm.run(model, engine=engine, seed=1, workers=1, progress=False, **settings)


def _ends(result):
    return result.agents.groupby("replicate")["x"].last().to_numpy()


def exact(model):
    """Large runs meet the limit, and would not meet that of another death rate."""
    ends = _ends(_run(model, size=20_000, replicates=4))
    right, wrong = (
        abm.limit(model, size=20_000, parameters={"death": death})["x"].iloc[-1]
        for death in (0.5, 0.6)
    )
    assert abs(ends.mean() / right - 1) < 0.025 < abs(ends.mean() / wrong - 1)


def mesa(model):
    agents = _ends(_run(model, "mesa", replicates=60))
    assert p_same(agents, _ends(_run(model))) > LEVEL
    assert p_same(agents, _ends(_run(model, death=1.5))) < LEVEL


def leap(model):
    ends = _ends(_run(model, "leap", size=1e7, replicates=1))
    assert ends[0] == pytest.approx(abm.limit(model, size=1e7)["x"].iloc[-1], rel=0.01)


def verdict(model):
    assert abm.verdict(_run(model, size=1000, replicates=40)).verdict == "agrees"


def dynamics(model):
    assert "no answer" not in str(abm.dynamics(model))


def fitting(model):
    data = _run(model, size=20_000, replicates=4).agents.query("replicate == 0 and time > 0")
    data = data.groupby("time", as_index=False)["x"].last()
    settings = {"size": 20_000, "parameters": {"death": 0.8}, "observe": {"x": "Poisson(x)"}}
    found = abm.fit(data, model, ["death"], method="limit", seed=1, **settings)
    assert found.estimates.loc["death", "estimate"] == pytest.approx(0.5, rel=0.1)


def histories(model):
    for engine in ("exact", "mesa"):
        lives = abm.history(model, engine=engine, seed=1).groupby("individual").last()
        assert (lives["event"] != "died").sum() == _ends(_run(model, engine, replicates=1))[0]


def view(model):
    show = Show(resolve(model, seed=1))
    picture = Picture(show, 640)
    before = np.asarray(picture.draw())
    show.advance(30)
    assert not np.array_equal(before, np.asarray(picture.draw()))


TOOLS = {f.__name__: f for f in (exact, mesa, leap, verdict, dynamics, fitting, histories, view)}
TOOLS["limit"] = exact


def _cell(word, column):
    if column in TOOLS:
        TOOLS[column](model_with(word))
    else:
        exact(model_with(word, column))
        mesa(model_with(word, column))


def test_the_table_is_whole():
    assert _HEAD[1:7] == WORDS and set(_HEAD[7:]) == set(TOOLS)
    assert all((word, tool) in CELLS for word in WORDS for tool in TOOLS)
    assert all(
        ((a, b) in CELLS) == (i < j) for i, a in enumerate(WORDS) for j, b in enumerate(WORDS)
    )


def _cases():
    """Those that compile kernels of their own are slow, and so are most pairs."""
    for (word, column), works in CELLS.items():
        quick = not works or word in ("places", "traits")
        yield pytest.param(word, column, marks=() if quick else pytest.mark.slow)


@pytest.mark.parametrize(("word", "column"), list(_cases()))
def test_a_cell_works_or_is_refused_by_name(word, column):
    if CELLS[word, column]:
        _cell(word, column)
    else:
        with pytest.raises(abm.InputError, match=NAMED.get(word, word)):
            _cell(word, column)
