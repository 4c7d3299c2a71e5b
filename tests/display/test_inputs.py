"""Inputs in descriptions, reports and the live view."""

import math

import numpy as np
import pytest

import abm
from abm import At, Environment, Flow, Model, Parameters, Poisson, Pulse, Species, Table
from abm.display.core.inputs import input_curves
from abm.display.view.outlook import to_watch
from abm.display.view.panels import InputStrip
from abm.display.view.picture import Picture
from abm.display.view.show import Show

p = Parameters(birth=1.5, attack=0.6)
hare, lynx = Species("hare"), Species("lynx")
rain = Table([0, 4, 8], [1, 3, 1.5], name="rain")
winter = Environment("winter", abm.Beta(0.6, 0.15), every=1, correlation=0.3)
RULES = [
    hare.at_rate(p.birth * (1 + 0.5 * abm.sin(2 * math.pi * abm.time))).leaves(1),
    hare.at_rate(hare.density / rain(abm.time) + 1 - winter).dies(),
    lynx.meets(hare, rate=p.attack).eats().leaves(Poisson(0.5)).counted("kills"),
    lynx.at_rate(0.3).dies(),
]
BOREAL = Model(
    "boreal",
    species=[hare, lynx],
    parameters=p,
    schedule=Flow("life", RULES),
    events=[At([2.5, 5], Pulse("release", [lynx.released(0.2)]))],
    initial={"hare": Poisson(2), "lynx": 0.1},
    size=200,
    until=8,
)
BAD_YEARS = {"defended_growth": {"draw": "Gamma(10, 2)", "every": 1}, "season_days": 4}


def test_the_description_tells_every_input():
    text = " ".join(abm.describe(BOREAL).split())
    for words in (
        "Event 'release', at times 2.5 and 5, then recorded",
        "drawn from Beta(0.6, 0.15), at time 0 and again after each 1, with a Gaussian correlation",
        "rain is a table of (0, 1), (4, 3) and (8, 1.5), joined by straight lines.",
        "d kills/dt = attack * hare * lynx",
        "winter(time)",
        "/ rain(time)",
        "lynx' = 0.2 + lynx",
        "A law is drawn afresh for each run",
    ):
        assert words in text
    odd = abm.describe(BOREAL, format="odd")
    assert "reads no input data" not in odd and "the environment 'winter' and the start" in odd
    assert "immigrants" not in odd
    assert r"\text{winter} (t)" in abm.describe(BOREAL, format="latex")


def test_a_parameters_input_is_described_without_its_whole_table():
    table = Table(np.arange(40), np.arange(40) % 7 + 1.25, name="food")
    parameters = BAD_YEARS | {"mimic_growth": 2 * table(abm.time)}
    text = " ".join(abm.describe("search-image", parameters=parameters).split())
    assert "mimic_growth(time) = 2 * food(time)" in text and "drawn from Gamma(10, 2)" in text
    assert "40 points, with x from 0 to 39" in text and "6.25" not in text


def test_a_brief_peak_is_drawn():
    peak = 7 * ((abm.time > 3.0001) & (abm.time < 3.0002))
    setup = to_watch(BOREAL, parameters={"attack": peak}).setup()
    curves = {held.name: held for held in input_curves(setup, {})}
    assert curves["attack"].values.max() == 7 and "winter" not in curves


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    out = tmp_path_factory.mktemp("boreal") / "run"
    return abm.run(BOREAL, replicates=40, seed=1, out=out, report=False, workers=1)


def test_inputs_lie_on_the_time_axis_of_the_counts(result):
    panels = {axes.get_title("left"): axes for axes in abm.plots.trajectories(result).axes}
    counts, weather = panels["hare"], panels["winter"]
    assert weather.get_xlim() == counts.get_xlim() and "kills" not in panels
    assert weather.get_position().intervalx == pytest.approx(counts.get_position().intervalx)
    first = result.agents.query("replicate == 0 and time % 1 > 0")
    drawn = np.interp(first.time, *weather.lines[0].get_data())
    assert drawn == pytest.approx(first.winter.to_numpy())
    assert panels["rain(time)"].lines[0].get_ydata().max() == pytest.approx(3)
    assert abm.plots.trajectories(result, columns="kills").axes[0].get_ylabel() == "events so far"


def test_the_report_divides_the_variance(result):
    page = abm.report(result).read_text()
    for words in ("is environmental", "is a random environment", "Counters", "no answer for the"):
        assert words in page
    assert set(abm.extinction(result).table.column) == {"hare", "lynx"}


@pytest.mark.parametrize(
    ("model", "settings"),
    [(BOREAL, {"size": 60}), ("search-image", {"parameters": BAD_YEARS, "until": 2, "size": 2})],
)
def test_the_view_follows_a_run_beside_its_own_limit(model, settings):
    experiment = to_watch(model, seed=3, **settings)
    show = Show(experiment)
    picture = Picture(show, 400)
    show.advance(10_000)
    picture.draw()
    run = abm.run(experiment, engine="mesa", replicates=1, workers=1)
    columns = list(show.model.system.columns)
    assert show.table == run.agents[columns].to_numpy().tolist()
    assert show.outlook.mean[-1, 0] != pytest.approx(run.limit[columns[0]].iloc[-1], rel=1e-3)
    strip = next(each for each in picture.curves if isinstance(each, InputStrip))
    assert strip.head.get_ydata()[0] == pytest.approx(run.agents[strip.held.name].iloc[-1])
    assert [crowd.species for crowd in picture.crowds] == list(experiment.model.by_name)
