"""Each method against closed forms, and against the master equation."""

import gc
import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

import abm
from abm.fitting.methods.particles import resampled
from tests.fitting.cases import BIRTH, DEATH, DYING, decline, model, p, table, trials, x

binom, SEEN = stats.binom, {"seen": "Poisson(x)"}
SURVEY = table(time=[0, 0.3, 0.5, 1.4, 2], seen=[22, 13, np.nan, 6, 1])


def value(data, experiment, method="exact", **options):
    return abm.likelihood(data, experiment, method=method, seed=1, workers=1, **options).value


def particles_agree(data, experiment, truth, **options):
    found = abm.likelihood(data, experiment, particles=20_000, seed=1, workers=1, **options)
    assert 0 < found.error < 0.1
    return abs(found.value - truth) < 4 * found.error


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.lists(st.floats(0.01, 1), min_size=1, max_size=5), st.floats(0.05, 3), st.integers(0, 9))
def test_uneven_times_and_a_record_at_time_0(gaps, rate, seed):
    times = np.cumsum(gaps)
    counts = np.append(20, decline(times, 20, seed=seed))
    truth = binom.logpmf(counts[1:], counts[:-1], np.exp(-rate * np.array(gaps))).sum()
    data = table(time=np.append(0, times), x=counts)[::-1]
    assert value(data, DEATH, parameters={"death": rate}) == pytest.approx(truth, abs=1e-7)


def test_a_missing_cell_is_summed_over():
    truth = binom.logpmf(9, 20, math.exp(-1)) + binom.logpmf(2, 9, math.exp(-2))
    assert value(table(time=[1, 2, 3], x=[9, np.nan, 2]), DEATH) == pytest.approx(truth)


@pytest.mark.parametrize(("rate", "left"), [(0.01, 0), (1e-9, 1), (8, 20)])
def test_a_very_rare_record_keeps_its_digits(rate, left):
    found = value(table(time=[1], x=[left]), DEATH, parameters={"death": rate})
    assert found == pytest.approx(binom.logpmf(20 - left, 20, -math.expm1(-rate)), rel=1e-8)
    assert found < -80


def test_cumulative_and_new_counts_say_the_same():
    counts = np.append(20, decline([0.5, 1, 2], 20))
    truth = value(table(time=[0.5, 1, 2], x=counts[1:]), DEATH)
    assert value(table(time=[0.5, 1, 2], dead=20 - counts[1:]), DEATH) == pytest.approx(truth)
    new = table(time=[0.5, 1, 2], lost=-np.diff(counts))
    assert value(new, DEATH, observe={"lost": "new(dead)"}) == pytest.approx(truth)
    assert particles_agree(new, DEATH, truth, observe={"lost": "new(dead)"})


def test_new_counts_from_the_record_before_though_its_cell_is_empty():
    data, observe = table(time=[1, 2], lost=[np.nan, 3]), {"lost": "Binomial(new(dead), found)"}
    options = {"observe": observe, "parameters": {"found": 0.6}}
    truth = binom.logpmf(3, 20, 0.6 * (math.exp(-1) - math.exp(-2)))
    assert value(data, DEATH, **options) == pytest.approx(truth)


def test_trials_have_their_own_start_size_and_treatment():
    data = table(n=[10, 30, 30], rate=[0.5, 0.5, 2], litres=[2, 2, 4], x=[7, 15, 3])
    columns = {"n": "initial.x", "rate": "death", "litres": "size"}
    truth = binom.logpmf(data["x"], data["n"], np.exp(-2 * data["rate"])).sum()
    assert value(data, DEATH, columns=columns, until=2) == pytest.approx(truth)
    densities = data.assign(**{"initial.x": data["n"] / data["litres"]}).drop(columns="n")
    del columns["n"]
    assert value(densities, DEATH, columns=columns, until=2) == pytest.approx(truth)


def test_the_table_of_a_sweep_is_read_as_it_is():
    sweep = {"initial.x": [5, 9], "death": [0.5, 1]}
    runs = abm.run(DEATH, sweep=sweep, replicates=3, until=1, record_every=1, seed=1, size=2).agents
    end = runs[runs["time"] == 1]
    truth = binom.logpmf(end["x"], 2 * end["initial.x"], np.exp(-end["death"])).sum()
    assert value(runs, DEATH, size=2) == pytest.approx(truth)


def test_exact_records_at_time_0_give_each_series_its_start():
    data = table(replicate=[1, 1, 2, 2], time=[0, 1, 0, 1], x=[8, 3, 50, 20])
    found = abm.likelihood(data, DEATH)
    assert found.value == pytest.approx(binom.logpmf([3, 20], [8, 50], math.exp(-1)).sum())
    assert any("give the start of 'x'" in note for note in found.notes)
    with pytest.raises(abm.InputError, match="8 under 'x' cannot be produced"):
        abm.likelihood(data, DEATH, initial={"x": 9})


def test_counts_without_a_bound():
    """A Yule process is negative binomial, and few of it are seen."""
    data, observe, n = table(time=[2], seen=[3]), {"seen": "Binomial(x, 0.05)"}, np.arange(3, 2000)
    truth = math.log(stats.nbinom.pmf(n - 3, 3, math.exp(-2)) @ binom.pmf(3, n, 0.05))
    found = value(data, BIRTH, observe=observe, parameters={"birth": 1})
    assert found == pytest.approx(truth, abs=1e-4)


@pytest.mark.parametrize("rate", [3, 1e7])
def test_rates_far_apart(rate):
    cell = abm.Species("x", states=["a", "b"])
    rules = [cell.a.at_rate(rate).becomes(cell.b), cell.b.at_rate(2 * rate).becomes(cell.a)]
    switching = model(abm.Flow("life", [*rules, cell.b.at_rate(1).dies()]), 6, species=[cell])
    alive = linalg.expm(np.array([[-rate, rate], [2 * rate, -2 * rate - 1]]))[0].sum()
    found = value(table(time=[1], x=[4]), switching)
    assert found == pytest.approx(binom.logpmf(4, 6, alive), abs=1e-6)


@pytest.mark.parametrize(
    ("law", "total"),
    [
        (abm.Poisson(1.5), stats.poisson(6)),
        (abm.Binomial(3, 0.4), binom(12, 0.4)),
        (abm.NegativeBinomial(1.5, 2), stats.nbinom(8, 2 / 3.5)),
        (abm.Choice({1: 3, 2: 1}), binom(4, 0.25, loc=4)),
    ],
)
def test_pulses_with_litters(law, total):
    steps = [abm.Pulse("year", [x.each.leaves(law).dies()])]
    assert value(table(time=[1], x=[5]), model(steps, 4)) == pytest.approx(total.logpmf(5))


def test_a_pulse_reads_densities_from_before_it_and_settles_its_actors():
    rules = [x.chance(0.3).dies(), x.chance(x.density / 20).leaves(1)]
    one = [0.3, 0.7 * 0.6, 0.7 * 0.4]
    truth = math.log(np.polynomial.polynomial.polypow(one, 8)[9])
    assert value(table(time=[1], x=[9]), model([abm.Pulse("year", rules)], 8)) == pytest.approx(
        truth
    )


def test_litters_in_a_flow_and_a_flow_without_end():
    """The total progeny of a branching process is Borel distributed."""
    life = [x.at_rate(1).leaves(abm.Poisson(0.4)).dies().counted("dead")]
    found = value(table(time=[1], dead=[3]), model([abm.Flow("all", life, length=math.inf)], 1))
    assert found == pytest.approx(math.log(math.exp(-1.2) * 1.2**2 / 6), abs=1e-4)


def test_a_schedule_with_a_record_inside_a_flow():
    steps = [abm.Flow("dusk", DYING, length=2), abm.Pulse("dawn", [x.chance(0.25).dies()])]
    data = table(time=[1, 1, 2], stage=["dusk", "dawn", "dusk"], elapsed=[0.5, None, None])
    data["x"], days = [15, 8, 4], model(steps, period=1)
    survival = [math.exp(-0.15), 0.75 * math.exp(-0.45), math.exp(-0.6)]
    truth = binom.logpmf([15, 8, 4], [20, 15, 8], survival).sum()
    assert value(data, days, parameters={"death": 0.3}) == pytest.approx(truth)
    assert particles_agree(data, days, truth, parameters={"death": 0.3})


def test_particles_match_the_master_equation_and_not_another_model():
    assert particles_agree(SURVEY, DEATH, value(SURVEY, DEATH, observe=SEEN), observe=SEEN)
    other = value(SURVEY, DEATH, observe=SEEN, parameters={"death": 0.8})
    assert not particles_agree(SURVEY, DEATH, other, observe=SEEN)


def test_the_error_of_the_particles_is_their_spread():
    runs = [
        abm.likelihood(SURVEY, DEATH, observe=SEEN, particles=200, seed=seed, workers=1)
        for seed in range(60)
    ]
    ratio = np.var([run.value for run in runs], ddof=1) / np.mean([run.error**2 for run in runs])
    assert 5e-5 < stats.chi2.cdf(59 * ratio, 59) < 1 - 5e-5


def test_resampled_particles_do_not_share_a_stream():
    """Few match the first record, and their copies must part to give the second its chance."""
    data = table(time=[1, 2], x=[15, 5])
    found = abm.likelihood(data, DEATH, particles=100_000, seed=1, workers=1)
    second = found.value - value(data[:1], DEATH, "particles", particles=100_000)
    assert second == pytest.approx(binom.logpmf(5, 15, math.exp(-1)), abs=0.03)


def test_resampling_keeps_the_number_and_the_shares():
    chances = np.random.default_rng(1).dirichlet(np.ones(1000)) * (np.arange(1000) % 2)
    copies = np.bincount(resampled(chances, np.random.default_rng(2)), minlength=1000)
    assert copies.sum() == 1000
    assert np.all(np.abs(copies - 1000 * chances / chances.sum()) < 1)


def test_the_filter_needs_no_more_memory_for_more_records():
    def peak(records):
        data = table(time=np.arange(records) / 1000, seen=20)
        tracemalloc.start()
        gc.disable()  # so that arrays held by cycles show
        try:
            value(data, DEATH, "particles", observe=SEEN, particles=5000)
            return tracemalloc.get_traced_memory()[1]
        finally:
            gc.enable()
            tracemalloc.stop()

    peak(2)  # which loads the kernel
    assert peak(200) - peak(50) < 150 * 5000 * 2  # two bytes a particle and record would show


def test_noise_is_the_normal_approximation():
    times = np.array([0.2, 0.5, 1.5])
    counts, alive = np.append(10**5, decline(times, 10**5, 1)), np.exp(-np.diff(times, prepend=0))
    mean = counts[:-1] * alive
    truth = stats.norm.logpdf(counts[1:], mean, np.sqrt(mean * (1 - alive))).sum()
    data = table(time=times, x=counts[1:], dead=10**5 - counts[1:], lost=-np.diff(counts))
    found = abm.likelihood(data, DEATH, size=5000)
    assert (found.method, found.value) == ("noise", pytest.approx(truth, abs=0.01))
    new = value(data[["time", "lost"]], DEATH, "noise", size=5000, observe={"lost": "new(dead)"})
    assert new == pytest.approx(truth, abs=0.01)


def test_noise_carries_a_hidden_state_between_records():
    times, seen = np.array([0.3, 0.5, 1]), np.array([1460.5, 1190.2, 760.9])
    alive = np.exp(-times)
    covariance = 2000 * (np.minimum.outer(alive, alive) - np.outer(alive, alive)) + 100 * np.eye(3)
    truth = stats.multivariate_normal.logpdf(seen, 2000 * alive, covariance)
    options = {"size": 100, "observe": {"seen": "Normal(x, 10)"}}
    found = value(table(time=times, seen=seen), DEATH, "noise", **options)
    assert found == pytest.approx(truth, abs=0.03)


def test_noise_takes_a_skewed_observer_as_it_is():
    data, n = table(time=[1], seen=[12]), np.arange(1, 401)
    truth = math.log(binom.pmf(n, 400, math.exp(-1)) @ stats.nbinom.pmf(12, 2, 2 / (2 + n)))
    found = value(data, DEATH, "noise", size=20, observe={"seen": "NegativeBinomial(x, 2)"})
    assert found == pytest.approx(truth, abs=0.002)


def test_the_limit_with_calendar_years_and_a_column_of_effort():
    data = table(year=[1990, 1991, 1993], x=[41.5, 8.1, 0.4], effort=[2, 1, 0.5])
    options = {"observe": {"x": "LogNormal(effort * x, sigma)"}, "parameters": {"sigma": 0.3}}
    found = abm.likelihood(data, DEATH, initial={"x": 20.5}, **options)
    median = data["effort"] * 20.5 * np.exp(1990 - data["year"])
    truth = stats.lognorm.logpdf(data["x"], 0.3, scale=median).sum()
    assert (found.method, found.value) == ("limit", pytest.approx(truth, abs=1e-5))


def test_steps_of_a_table_and_a_release():
    hazard = abm.Table([0, 1, 3], [0.2, 1, 1], between="steps")(abm.time)
    stocking = abm.At([1.5], abm.Pulse("stocking", [x.released(30)]))
    stocked = model(abm.Flow("life", [x.at_rate(hazard).dies()]), events=[stocking], until=3)
    n = np.arange(21)
    chance = binom.pmf(n, 20, math.exp(-1.2)) @ binom.pmf(25 - n, 30, math.exp(-0.5))
    assert value(table(time=[2], x=[25]), stocked) == pytest.approx(math.log(chance))
    mean, data = 20 * math.exp(-1.2) + 30 * math.exp(-0.5), table(time=[2], seen=[25])
    assert value(data, stocked, "limit", observe=SEEN) == pytest.approx(
        stats.poisson.logpmf(25, mean)
    )
    assert value(table(time=[2], x=[25]), stocked, "noise") == pytest.approx(
        math.log(chance), abs=0.03
    )


def test_seasons_weather_and_random_starts():
    data, observe = table(time=[1], seen=[9]), {"seen": "Binomial(x, 0.9)"}
    seasons = {"parameters": {"death": "2 * time"}, "observe": observe}
    truth = binom.logpmf(9, 20, 0.9 * math.exp(-1))
    assert particles_agree(data, DEATH, truth, **seasons)
    assert value(data, DEATH, "noise", **seasons) == pytest.approx(truth, abs=0.1)

    weather = {"parameters": {"death": {"draw": "Uniform(0, 2)", "every": 1}}, "observe": observe}
    truth = math.log(binom.pmf(9, 20, 0.9 * np.exp(-np.arange(0.001, 2, 0.002))).mean())
    assert particles_agree(data, DEATH, truth, **weather)

    start = {"initial": {"x": "Poisson(20)"}, "observe": observe}
    truth = stats.poisson.logpmf(9, 18 * math.exp(-1))
    assert particles_agree(data, DEATH, truth, **start)
    assert value(data, DEATH, "noise", **start) == pytest.approx(truth, abs=0.2)
    for method, options, told in [
        ("exact", seasons, "rates change with time"),
        ("exact", weather, "random Environment"),
        ("noise", weather, "random Environment"),
        ("exact", start, "random start"),
    ]:
        with pytest.raises(abm.InputError, match=f"'{method}' cannot serve.*{told}.*'particles'"):
            value(data, DEATH, method, **options)


def test_broods():
    options = {"size": 300, "until": 6, "observe": {"seen": "Poisson(0.1 * prey.brood1)"}}
    runs = abm.run("broods", size=300, until=6, replicates=1, seed=1).agents
    data = runs[["time", "stage"]].assign(seen=np.round(0.1 * runs["prey.brood1"]))
    filtered = value(data, "broods", "particles", particles=2000, **options)
    assert value(data, "broods", "noise", **options) == pytest.approx(filtered, abs=1)


@pytest.mark.slow
def test_continuous_age():
    """Those who start evenly aged are all gone at the greatest age, and before it as it comes."""
    old = abm.Species("x", max_age=2)
    ageing = model(abm.Flow("life", [old.at_rate(p.death).dies()]), species=[old])
    data, n = table(time=[1], seen=[5]), np.arange(11)
    truth = math.log(binom.pmf(n, 10, math.exp(-1)) @ stats.poisson.pmf(5, n))
    assert particles_agree(data, ageing, truth, observe=SEEN)
    limit = stats.poisson.logpmf(5, 10 * math.exp(-1))
    assert value(data, ageing, "limit", observe=SEEN) == pytest.approx(limit, abs=0.01)
    for method in ("exact", "noise"):
        with pytest.raises(abm.InputError, match=r"continuous age.*Use 'particles' or 'limit'"):
            value(data, ageing, method, observe=SEEN)


@pytest.mark.parametrize("method", ["exact", "particles"])
def test_a_record_that_cannot_be_is_named(method, tmp_path):
    (path := tmp_path / "pond.csv").write_text("time,x\n1,9\n2,12\n3,1\n")
    with pytest.raises(abm.InputError, match=r"Line 3 of pond\.csv: 12 under 'x'"):
        value(path, DEATH, method, **{"particles": 500} if method == "particles" else {})


def test_a_column_may_be_called_index():
    data = table(time=[0.5, 1, 2], index=[9, 7, 2])[1:]
    truth = stats.poisson.logpmf([7, 2], 20 * np.exp([-1, -2])).sum()
    assert value(data, DEATH, "limit", observe={"index": "Poisson(x)"}) == pytest.approx(truth)


def test_auto_says_why():
    found = abm.likelihood(trials(), DEATH, until=1)
    assert (found.method, found.error) == ("exact", 0)
    assert "at most 41 states" in found.reason
