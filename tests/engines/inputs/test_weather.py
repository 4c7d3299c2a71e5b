"""Environments, random starts, events and counters, on every engine."""

import numpy as np
import pytest
from scipy import stats

from abm import (
    At,
    Binomial,
    Environment,
    Flow,
    Gamma,
    LogNormal,
    Model,
    Normal,
    Parameter,
    Parameters,
    Poisson,
    Pulse,
    Species,
    Table,
    time,
)
from abm.engines.simulate import trace
from abm.rules.system.draws import draw
from abm.rules.system.setup import prepare
from tests.engines.inputs.worlds import CAME, EVERY, EXACT, FISH, named, pond, run
from tests.engines.toys import replayed
from tests.statistics import LEVEL, p_counts, p_mean, p_variance

ENGINES = ("exact", "mesa", "leap")
p = Parameters(
    median=1.1, sigma=0.3, memory=Parameter(0.0, range=(-1, 1)), keep=Parameter(1.0, range=(0, 1))
)
plant = Species("plant")
year = Environment("year", LogNormal(p.median, p.sigma), correlation=p.memory)
ANNUAL = Model(
    "annual",
    species=[plant],
    parameters=p,
    schedule=Pulse("autumn", plant.each.leaves(Poisson(year * p.keep)).dies().counted("parents")),
    initial={"plant": 1},
    until=4,
)


def _p_growth(counts, size):
    """The mean grows by E R, and log N by E log R, with the variance of log R."""
    years, logs = np.arange(1, 5), np.log(counts[:, 1:] / size)
    mean = p_mean(counts[:, 1:], size * (1.1 * np.exp(0.3**2 / 2)) ** years)
    return min(mean, p_mean(logs, years * np.log(1.1)), p_variance(logs, years * 0.3**2))


@pytest.mark.parametrize("engine", ["exact", "leap", pytest.param("mesa", marks=pytest.mark.slow)])
def test_a_random_environment_gives_its_two_growth_rates(engine):
    size, replicates = (300, 100) if engine == "mesa" else (1e5, 4000)
    counts = run(prepare(ANNUAL), engine, replicates, size).counts
    assert _p_growth(counts[..., 0], size) > LEVEL
    assert np.array_equal(counts[:, 1:, 1], counts[:, :-1, 0].cumsum(axis=1))


def test_that_check_fails_for_weather_drawn_for_each_individual():
    rng, counts = np.random.default_rng(1), np.full((100, 5), 300)
    for run_, t in np.ndindex(100, 4):
        counts[run_, t + 1] = rng.poisson(1.1 * rng.lognormal(0, 0.3, counts[run_, t])).sum()
    assert _p_growth(counts, 300) < LEVEL


@pytest.mark.parametrize(("model", "engine"), EVERY, ids=named)
def test_each_run_lives_under_the_weather_that_is_drawn_for_it(model, engine):
    setup = pond(model, luck=1, every=0.5, record_every=0.5)
    arrivals = np.diff(run(setup, engine, 40, 50).counts[..., CAME])
    for size in (1, 1e6):
        expected = 25 * draw(setup, 1, range(40), size).columns()["weather"][:, 1:]
        scores = ((arrivals - expected) / np.sqrt(expected)).ravel()
        assert p_mean(scores, 0) > LEVEL and p_variance(scores, 1) > LEVEL


def test_bulk_steps_read_each_replicate_s_own_weather():
    setup = pond(luck=1, every=0.5, record_every=0.5)
    arrivals = np.diff(run(setup, "exact", 20, 1e7).counts[..., CAME])
    expected = 5e6 * draw(setup, 1, range(20), 1).columns()["weather"][:, 1:]
    assert p_variance(((arrivals - expected) / np.sqrt(expected)).ravel(), 1) > LEVEL


def test_weather_has_its_law_and_its_correlation_and_does_not_depend_on_the_run_s_length():
    weather = draw(prepare(ANNUAL, {"memory": -0.6}, until=9), 1, range(3000), 1).weather["year"]
    scores = np.log(weather / 1.1) / 0.3
    assert min(stats.kstest(scores[t], "norm").pvalue for t in (0, 8)) > LEVEL
    assert p_mean((scores[:-1] * scores[1:]).T, -0.6) > LEVEL
    assert p_mean((scores[:-2] * scores[2:]).T, 0.36) > LEVEL
    later = draw(prepare(ANNUAL, {"memory": -0.6}), 1, range(7, 9), 50).weather["year"]
    assert np.array_equal(later, weather[: len(later), 7:9])


def test_an_environment_that_is_drawn_once_keeps_its_value():
    column = draw(pond(every=np.inf), 1, range(5), 1).columns()["weather"]
    assert (column == column[:, :1]).all() and len(set(column[:, 0])) == 5


@pytest.mark.parametrize("engine", ENGINES)
def test_a_pass_reads_one_year_throughout_and_a_pulse_the_time_of_its_instant(engine):
    names = ("opening", "closing", "first", "last", "wrapped", "clock")
    held = {name: Species(name) for name in names}
    luck, record = Environment("luck", Gamma(5, 2)), Table([0, 1, 2], [3, 7, 2], between="steps")
    spring = [held["opening"].released(luck), held["first"].released(record(time))]
    autumn = [held["closing"].released(luck), held["last"].released(record(time))]
    autumn += [held["wrapped"].released(record(time % 2)), held["clock"].released(time)]
    summer = Flow("summer", [], length=1, record=False)
    schedule = [Pulse("spring", spring, record=False), summer, Pulse("autumn", autumn)]
    setup = prepare(Model("years", species=held.values(), schedule=schedule, initial={}), until=3)
    opening, closing, first, last, wrapped, clock = np.diff(run(setup, engine, 1, 10).counts[0].T)
    drawn = np.round(10 * draw(setup, 1, range(1), 1).columns()["luck"][0, 1:])
    assert list(opening) == list(closing) == list(drawn)
    assert list(first) == list(last) == [30, 70, 20]
    assert list(wrapped) == [30, 70, 30] and list(clock) == [10, 20, 30]


@pytest.mark.parametrize(("model", "engine"), EVERY, ids=named)
@pytest.mark.parametrize("when", [0, 0.8, 0.9, 1, 3])
def test_an_event_happens_once_and_its_row_follows_the_schedule_s(model, engine, when):
    setup = pond(model, when=when, stock=0.145)
    fish, stages = run(setup, engine, 2, 100).counts[..., FISH], setup.timeline.stages
    row = stages.index("stocking")
    assert stages.count("stocking") == 1 and setup.timeline.times[row] == when
    assert row == 1 + np.sum(pond().timeline.times[1:] <= when)
    assert not fish[:, :row].any() and (fish[:, row:] == 15).all()


@pytest.mark.parametrize("engine", ENGINES)
def test_an_event_between_pulses_acts_on_year_classes(engine):
    cicada = Species("cicada", cycle=2)
    winter = Pulse("winter", [cicada.adult.each.dies(), cicada.juvenile.each.develops()])
    events = [At([0.5, 2], Pulse("eggs", cicada.released(1), record=False))]
    model = Model("wood", species=[cicada], schedule=winter, events=events, initial={}, until=4)
    counts = run(prepare(model), engine, 1, 7).counts[0]
    assert counts.tolist() == [[0, 0, 0], [0, 7, 0], [0, 0, 7], [0, 7, 0], [0, 0, 7]]


@pytest.mark.parametrize(("model", "engine"), EVERY, ids=named)
def test_a_counter_is_no_individual(model, engine):
    runs = run(pond(model, level=100, death=100), engine, 2, max_population=30)
    assert not runs.failures and (runs.counts[:, -1, CAME] > 200).all()


@pytest.mark.parametrize(("model", "engine"), EXACT, ids=named)
def test_a_history_holds_the_drawn_founders_and_the_released_but_no_counter(model, engine):
    setup = pond(model, Poisson(1), level=1, wave=1, death=1, luck=1, when=0.9, stock=1)
    runs, changes = trace(setup, engine, size=10, seed=1, replicate=2)
    assert np.array_equal(runs.counts[0], run(setup, engine, 3, 10).counts[2])
    assert np.array_equal(
        replayed(changes, runs.counts[0, :, :CAME].shape), runs.counts[0, :, :CAME]
    )


@pytest.mark.parametrize(
    ("law", "chances"),
    [
        (Poisson(0.4), stats.poisson.pmf(np.arange(40), 4)),
        (Binomial(2, 0.3), stats.binom.pmf(np.arange(21), 20, 0.3)),
        (Gamma(1, 0.5), np.diff(stats.gamma.cdf(np.arange(-0.5, 60) / 10, 4, scale=0.25))),
    ],
)
def test_a_law_as_a_start(law, chances):
    assert p_counts(draw(pond(start=law), 1, range(3000), 10).counts[FISH], chances) > LEVEL


@pytest.mark.parametrize(("model", "engine"), EVERY, ids=named)
def test_a_start_below_zero_or_above_the_cap_fails_that_replicate_alone(model, engine):
    setup = pond(model, Normal(1, 1))
    founders = draw(setup, 1, range(30), 10).founders[FISH]
    runs, bad = run(setup, engine, 30, 10, max_population=20), (founders < 0) | (founders > 20)
    assert sorted(runs.failures) == list(np.flatnonzero(bad)) and 2 < bad.sum() < 20
    assert {failure.row for failure in runs.failures.values()} == {0}
    assert (founders * ~bad == runs.counts[..., FISH].T).all()


@pytest.mark.parametrize("engine", ENGINES)
def test_an_input_that_leaves_its_parameter_s_range_fails_that_replicate_alone(engine):
    setup = prepare(ANNUAL, {"keep": {"draw": "Normal(0.8, 0.15)"}})
    over = draw(setup, 1, range(20), 1).weather["keep"][:4] > 1
    runs = run(setup, engine, 20, 50)
    first = {int(i): over[:, i].argmax() + 1 for i in np.flatnonzero(over.any(axis=0))}
    assert {i: failure.row for i, failure in runs.failures.items()} == first and 0 < len(first) < 20
    assert all("The input for keep became 1" in f.message for f in runs.failures.values())
    assert all(
        runs.counts[i, row - 1, 0] and not runs.counts[i, row:].any() for i, row in first.items()
    )
