"""Individuals with places and traits in the view, without a browser."""

from unittest.mock import Mock

import numpy as np
import pytest
from matplotlib.colors import to_rgb

import abm
from abm import Flow, Model, Normal, Species, Trait
from abm.display.core import land
from abm.display.core.style import colour
from abm.display.view.knobs import knobs, turned
from abm.display.view.outlook import outlook
from abm.display.view.picture import Picture
from abm.display.view.show import Show
from abm.display.view.terrain import SHADES, shaded
from abm.engines.mesa.engine import run
from abm.experiments.settings.experiment import resolve
from abm.limits.core.trajectory import NoLimit
from tests.engines.local.worlds import chain, island

moth = Species("moth", traits={"look": Trait(-2, 2, start=Normal(0, 1))})
LANDS = {"holes": island(edges="open"), "network": chain(), "line": abm.Grid(6)}


def moths(space=None, species=moth, start=1):
    rules = [species.at_rate(1).leaves(1), species.at_rate(species.density).dies()]
    rules += [species.at_rate(1).disperses()] if space else []
    settings = {"space": space, "initial": {"moth": start}, "until": 1}
    return Model("moths", species=[species], schedule=Flow("flow", rules), **settings)


def watched(model, size, frames=50):
    show = Show(resolve(model, size=size, seed=1))
    picture = Picture(show, 1280)
    show.advance(frames)
    pixels = np.asarray(picture.draw().convert("RGB")) / 255
    return show, picture, pixels, {agent.unique_id: agent for agent in show.model.agents}


@pytest.mark.parametrize("name", LANDS)
def test_everyone_is_drawn_in_its_place_and_watching_changes_nothing(name):
    show, picture, _, agents = watched(moths(LANDS[name]), 8)
    (terrain,), places = picture.crowds, show.setup.places
    assert sorted(terrain.marks.who) == sorted(agents)
    for who, x, y in zip(*terrain.marks, strict=True):
        if places.shape:
            assert (round(x), round(y)) == agents[who].cell.coordinate
        else:
            gap = np.hypot(*(land.positions(places)[agents[who].place] - (x, y)))
            assert gap < land.diameter(places) / 2
        across, up = terrain.axes.transData.transform((x, y))
        assert picture.at(across / 1280, 1 - up / 720) == who
    show.advance(1000)
    assert np.array_equal(show.table, show.setup.tabulate(run(show.model.job).counts[0]))


def test_on_a_map_a_trait_is_a_shade_the_first_row_is_on_top_and_holes_are_blank():
    show, picture, pixels, agents = watched(moths(island()), 1, frames=0)
    (terrain,) = picture.crowds

    def at(x, y):
        across, up = terrain.axes.transData.transform((x, y))
        return pixels[int(720 - up), int(across)]

    tint = colour(show.experiment.model, "moth")
    for who, x, y in zip(*terrain.marks, strict=True):
        shade = SHADES[min(int((agents[who].look + 2) / 0.8), 4)]
        assert at(x, y) == pytest.approx(to_rgb(shaded(tint, shade)), abs=0.02)
    assert terrain.axes.yaxis_inverted()
    assert min(at(0, 0).min(), at(2, 1).min()) > 0.98 > at(0.45, 2.45).min()


def test_without_a_space_or_a_limit_a_marks_position_is_its_age_and_its_traits(monkeypatch):
    monkeypatch.setattr("abm.display.view.outlook.limit_of", Mock(side_effect=NoLimit("Too many.")))
    two = Species("moth", traits={"look": Trait(-2, 2, start=Normal(0, 1)), "fat": Trait(0, 4, 1)})
    show, _, _, agents = watched(moths(species=two), 30)
    marks = show.seatings["moth"].living(0, 1.0)
    assert 4 * marks.x - 2 == pytest.approx([agents[who].look for who in marks.who])
    assert set(np.round(5 * marks.y - 0.5)) == {2} and np.ptp(marks.y) > 0.1

    aged = Species("moth", max_age=2, traits={"look": Trait(-2, 2, start=Normal(0, 1))})
    show, _, _, agents = watched(moths(species=aged), 30)
    marks = show.seatings["moth"].living(0, 1.0)
    assert 2 * marks.x == pytest.approx([agents[who].age for who in marks.who])
    assert 4 * marks.y - 2 == pytest.approx([agents[who].look for who in marks.who])


def test_a_life_tells_of_steps_and_new_values():
    space, cow = abm.Grid(2), Species("cow", traits={"fat": Trait(0, 9, step=1, start=5)})
    walk = abm.Pulse("walk", [cow.each.sets(fat=cow.fat - 1).disperses()])
    start = {"cow": abm.where(space.x < 1, 1, 0)}
    model = Model("cows", species=[cow], schedule=[walk], space=space, initial=start, until=1)
    show = Show(resolve(model, size=20, seed=1))
    show.advance()
    show.selected = next(agent.unique_id for agent in show.model.agents if agent.place == 1)
    story = show.story()
    assert story.status == "alive · in place 1 · fat 4"
    assert [told for _, told in story.events] == [
        "was there at the start in place 0",
        "moved to place 1 and now has fat 4",
    ]


def test_the_band_of_a_sum_over_places_is_that_of_the_exact_law():
    rules = Flow("flow", [moth.at_rate(1).dies(), moth.at_rate(1).disperses()])
    model = Model("moths", species=[moth], schedule=rules, space=chain(), initial={"moth": 1})
    alive = np.exp(-np.linspace(0, 2, 101))
    exact = 1.96 * np.sqrt(400 * alive * (1 - alive))
    assert outlook(resolve(model, size=100, until=2)).reach[:, 0] == pytest.approx(exact, rel=0.02)


def test_too_many_on_a_map_are_a_sample():
    show, picture, _, agents = watched(moths(island(), Species("moth")), 1000, frames=0)
    assert "1 in 2 of moth" in show.sampling()
    assert len(picture.crowds[0].marks.who) == pytest.approx(len(agents) / 2, abs=5)


def test_a_start_that_is_a_formula_of_the_place_has_a_box_that_takes_it_back():
    space = island()
    experiment = resolve(moths(space, start=space["soil"] / 2), size=2, seed=1)
    (knob,) = knobs(experiment, experiment)["Starting densities"]
    again = turned(experiment, knob.name, knob.text)
    assert np.array_equal(again.setup().spread, experiment.setup().spread)
