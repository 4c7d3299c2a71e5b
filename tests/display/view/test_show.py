"""What the view draws and says, without a browser."""

import numpy as np
import pytest
from matplotlib.colors import to_rgb

import abm
from abm import Flow, Model, Species
from abm.display.core.style import colour
from abm.display.view.knobs import knobs, turned
from abm.display.view.outlook import outlook, to_watch
from abm.display.view.picture import Picture
from abm.display.view.show import Show
from abm.engines.mesa.engine import run
from abm.experiments.settings.experiment import resolve
from abm.models import NAMES
from abm.rules.model.values import read_parameter
from tests.engines.mesa.cases import SMALL

cell = Species("cell")


def show_of(experiment, **settings):
    return Show(resolve(experiment, seed=1, **settings))


def growing(birth, death):
    rules = [cell.at_rate(birth).leaves(1), cell.at_rate(death).dies()]
    return Model("$cells$ <b>", species=[cell], schedule=Flow("flow", rules), initial={"cell": 1})


def drawn(show):
    """Who has a mark, by compartment."""
    return {i: s.living(i, 2.0) for s in show.seatings.values() for i in s.cells}


@pytest.mark.parametrize("name", NAMES)
def test_every_individual_has_its_own_mark_and_watching_changes_nothing(name):
    show = show_of(name, **SMALL[name])
    while show.model.running:
        show.advance()
        for i, marks in drawn(show).items():
            assert set(marks.who) == {agent.unique_id for agent in show.model.population.pools[i]}
            assert len(set(zip(marks.x, marks.y, strict=True))) == len(marks.who)
            assert ((marks.x >= 0) & (marks.x <= 1) & (marks.y >= 0) & (marks.y <= 1)).all()
    assert np.array_equal(show.table, show.model.setup.tabulate(run(show.model.job).counts[0]))
    for agent in list(show.model.agents)[::25]:
        show.selected = agent.unique_id
        story = show.story()
        assert story.status.startswith("alive") and all(told for _, told in story.events)
    assert Picture(show, 480).draw().size == (480, 270)


def test_with_continuous_age_a_marks_place_is_its_age():
    show = show_of("age-structure", size=10, until=1)
    show.advance(60)
    ages = {agent.unique_id: agent.age for agent in show.model.agents}
    marks = drawn(show)[0]
    assert marks.x == pytest.approx([ages[who] for who in marks.who])


def test_a_mark_has_the_colour_of_its_state_and_a_click_on_it_finds_its_individual():
    show = show_of("attack-learning", size=20, until=2)
    show.advance(100)
    picture = Picture(show, 1280)
    pixels, crowd = np.asarray(picture.draw().convert("RGB")) / 255, picture.crowds[-1]
    states = {agent.unique_id: agent.state for agent in show.model.agents}
    assert len({states[who] for who in crowd.marks.who}) > 1
    for who, *place in zip(*crowd.marks, strict=True):
        x, y = crowd.axes.transData.transform(place)
        tint = colour(show.experiment.model, f"predator.{states[who]}")
        assert pixels[int(720 - y), int(x)] == pytest.approx(to_rgb(tint), abs=0.01)
        assert picture.at(x / 1280, 1 - y / 720) == who
    assert picture.at(0.99, 0.01) == 0


def test_too_many_are_shown_as_a_sample_until_few_are_left():
    show = show_of(growing(0, 1), size=20_000, until=14)
    assert "a sample, 1 in 5 of cell" in show.sampling()
    assert len(drawn(show)[0].who) == pytest.approx(4000, abs=5)
    show.advance(60)
    assert not show.sampling() and len(drawn(show)[0].who) == show.counts["cell"] > 0
    show.advance(1000)
    assert show.counts["cell"] == 0 and Picture(show, 320).draw().size == (320, 180)


def test_a_life_is_told_in_order_and_kept_after_death():
    show = show_of("search-image", **SMALL["search-image"])
    history = abm.history(show.experiment, engine="mesa")
    victim = history[history.event == "eaten"].iloc[5]
    parent = int(history[history.event == "born"].other.iloc[0])
    litter = int((history[history.event == "born"].other == parent).sum())
    endings = {
        victim.individual: [f"was eaten by predator {victim.other}"],
        parent: [f"left {litter} offspring" if litter > 1 else "gave birth", "died, by the rule"],
    }
    for who, ending in endings.items():
        show = Show(show.experiment)
        show.selected = who
        show.advance(1000)
        story = show.story()
        assert story.status.startswith("dead")
        for (_, told), expected in zip(story.events, ["was there", *ending], strict=True):
            assert told.startswith(expected)
        assert len(show.biographer.lives) < history.individual.nunique() * 0.8


def test_the_band_is_that_of_the_exact_law():
    expected = outlook(resolve(growing(0, 1), size=400, until=2))
    alive = np.exp(-np.linspace(0, 2, 101))
    assert expected.mean[:, 0] == pytest.approx(400 * alive, rel=1e-6)
    assert expected.reach[:, 0] == pytest.approx(
        1.96 * np.sqrt(400 * alive * (1 - alive)), rel=1e-3
    )


def test_a_run_that_fails_and_has_no_limit_is_still_drawn():
    show = show_of(growing(cell.density, 0), size=10, until=5, max_population=200)
    picture = Picture(show, 320)
    before = picture.draw()
    show.advance(1000)
    assert "cap of 200" in show.pacer.failure and show.outlook.trouble
    assert picture.draw() != before and picture.curves[0].top >= 200


def test_the_size_is_lowered_for_watching_only_if_nobody_chose_it():
    assert to_watch("search-image").size == 20
    assert to_watch("search-image", size=100).size == 100
    assert to_watch("search-image:threshold").size == 30
    assert to_watch(resolve("search-image")).size == 100


@pytest.mark.parametrize("name", NAMES)
def test_every_knob_accepts_its_own_text_and_sliders_stay_in_range(name):
    experiment = resolve(name, size=5, seed=1, until=1)
    offered = [knob for group in knobs(experiment, experiment).values() for knob in group]
    assert {f"parameters.{p}" for p in experiment.model.parameters} <= {k.name for k in offered}
    for knob in offered:
        assert turned(experiment, knob.name, knob.text).settings() == experiment.settings()
        if knob.slider:
            low, high, step = knob.slider
            assert low <= float(knob.text) <= high and 3 <= (high - low) / step <= 500
            if declared := knob.name.partition("parameters.")[2]:
                for end in (low, high):
                    assert read_parameter(experiment.model, declared, str(end)) == end


def test_a_day_is_followed_closely_enough_to_see_predators_turn_keen_and_then_averse():
    show = Show(resolve("search-image", size=100, until=0.04, seed=1))
    shares = []
    while show.trail.number == 1 and show.model.running:
        shares.append([show.counts[f"predator.{image}"] for image in ("keen", "averse")])
        show.advance()
    keen, averse = np.transpose(shares)
    assert np.count_nonzero(keen) >= 5 and np.diff(averse).max() <= 10 and averse.max() == 100
    curves = Picture(show, 640).curves[-1]
    assert curves.axes.get_title("left").startswith("inside dusk 2") and curves.last < 0.1
