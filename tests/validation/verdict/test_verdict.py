"""Verdicts on our own runs: the right word, the right reason, and no crash at the edges."""

import json
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import abm
from abm import Flow, InputError, Model, Species
from abm.engines.simulate import simulate
from abm.validation.verdict import reference
from tests.validation.cases import VISITORS, visitors


def verdict(experiment, seed=1, **options):
    found = abm.verdict(abm.run(experiment, seed=seed, workers=1, **options))
    json.dumps(found.to_dict(), allow_nan=False)
    return found


def one_flow(*rules, species, **options):
    initial = options.pop("initial", {species[0].name: 1})
    return Model("test", species=species, schedule=Flow("flow", rules), initial=initial, **options)


@pytest.mark.parametrize("name", ["search-image", "broods", "attack-probability"])
def test_the_defaults_agree(name):
    found = verdict(name)
    assert (found.verdict, found.cause, found.replicates) == ("agrees", None, 200)
    assert all(check.passed for check in found.checks[:5])


@pytest.mark.parametrize(
    ("name", "options", "cause", "words"),
    [
        ("search-image:threshold", {}, "extinction", "lost the model species"),
        ("broods:cicada", {}, "extinction", "of an individual"),
        ("broods:chaos", {"until": 300}, "chaos", "Lyapunov"),
        ("attack-probability:bistable", {"size": 200}, "extinction", "another basin"),
    ],
)
def test_finite_size_with_the_right_reason(name, options, cause, words):
    found = verdict(name, **options)
    assert (found.verdict, found.cause) == ("finite-size", cause)
    assert words in found.reason


def test_a_limit_that_dies_out_too_is_no_departure():
    assert verdict("attack-probability:mimic-only").verdict == "agrees"


def test_another_basin_with_nobody_extinct():
    cell = Species("cell")  # Schlögl's model: stable at densities 1 and 5, with a saddle at 3
    x = cell.density
    rules = (
        cell.arrives(1.5),
        cell.at_rate(0.9 * x).leaves(1),
        cell.at_rate(2.3 + x * x / 10).dies(),
    )
    found = verdict(one_flow(*rules, species=[cell], initial={"cell": 3.1}, until=25), size=300)
    assert (found.verdict, found.cause) == ("finite-size", "basin")


def test_another_basin_that_runs_have_not_yet_settled_in():
    moth = Species("moth")  # an Allee effect: stable at densities 0 and 3, with a saddle at 1
    x = moth.density
    rules = moth.at_rate(0.4 * x).leaves(1), moth.at_rate(0.3 + 0.1 * x * x).dies()
    found = verdict(one_flow(*rules, species=[moth], initial={"moth": 0.93}, until=16), size=200)
    assert (found.verdict, found.cause) == ("finite-size", "basin")


def test_runs_on_a_limit_cycle_lose_their_phase():
    a, b = Species("a"), Species("b")  # the Brusselator
    rules = (
        a.arrives(1),
        a.at_rate(1).dies(),
        a.at_rate(3).leaves(1, of=b).dies(),
        b.at_rate(a.density**2).leaves(1, of=a).dies(),
    )
    model = one_flow(*rules, species=[a, b], initial={"a": 1, "b": 1}, until=120, record_every=0.5)
    found = verdict(model, size=200, replicates=100)
    assert (found.verdict, found.cause) == ("finite-size", "phase")


def test_bias_at_small_counts():
    host, spore = Species("host"), Species("spore")  # two hosts have a mean square of 6, not 4
    rules = host.arrives(20), host.at_rate(20).dies(), spore.arrives(20 * host.density**2)
    found = verdict(one_flow(*rules, species=[host, spore]), size=2)
    assert (found.verdict, found.cause, found.quantity) == ("finite-size", "bias", "spore")


@pytest.mark.parametrize("replicates", [1, 5, 200])
def test_rare_large_litters_are_not_taken_for_a_fault(replicates):
    cell = Species("cell")
    rules = cell.arrives(1e-5, 1000), cell.arrives(1), cell.at_rate(1).dies()
    model = one_flow(*rules, species=[cell], size=2000, until=5, record_every=0.5)
    assert "disagrees" not in {verdict(model, s, replicates=replicates).verdict for s in range(8)}


def test_an_engine_cannot_vouch_for_its_own_fault(monkeypatch):
    def faulty(setup, *arguments, **options):
        values = [2.1 if value == 2 else value for value in setup.values]
        return simulate(replace(setup, values=setup.values * 0 + values), *arguments, **options)

    monkeypatch.setattr(reference, "simulate", faulty)
    assert abm.compare(visitors(1, arrival=2.1), VISITORS).verdict.verdict == "disagrees"


def test_leaps_are_allowed_their_tolerance_and_say_so():
    found = verdict("attack-probability", engine="leap", size=1e12, replicates=30, until=5)
    assert found.verdict == "agrees" and "approximate" in found.notes[0]


def test_continuous_age():
    options = {"size": 100, "until": 1.5}
    result = abm.run("age-structure", seed=1, replicates=50, **options)
    assert abm.verdict(result).verdict == "agrees"
    wrong = abm.compare(result.agents, "age-structure", parameters={"birth_peak": 5}, **options)
    assert (wrong.verdict.verdict, wrong.verdict.quantity) == ("disagrees", "prey")


def test_too_little_to_tell():
    assert "would be enough" in verdict(VISITORS, replicates=1).reason
    empty = verdict("attack-probability", initial={"defended": 0, "mimic": 0, "predator": 0})
    assert empty.verdict == "inconclusive" and "no individuals" in empty.reason


def test_only_the_end_recorded():
    found = verdict("broods", record="end")
    assert found.verdict == "agrees" and found.course.time.unique().tolist() == [50]


@pytest.mark.filterwarnings("ignore:.*replicates failed")
@pytest.mark.parametrize(
    ("cap", "word", "words"),
    [(1500, "inconclusive", "No run"), (2040, "inconclusive", "fair"), (2115, "agrees", "failed")],
)
def test_failed_replicates(cap, word, words):
    found = verdict(VISITORS, max_population=cap)
    assert found.verdict == word and words in " ".join([found.reason, *found.notes])


def test_a_sweep_has_a_verdict_for_each_point():
    sweep = {"size": [10, 3000]}
    result = abm.run("attack-probability", seed=1, sweep=sweep, replicates=100, until=5, workers=1)
    found = abm.verdict(result)
    assert found.points.verdict.tolist() == ["finite-size", "agrees"]
    assert found.verdict == "finite-size" and "extinction at 1" in found.reason
    last = result.agents.query("time == 5").groupby("size").defended
    assert found.points["defended mean"].tolist() == pytest.approx(last.mean().tolist())
    assert found.points["defended extinct"][0] == pytest.approx((last.get_group(10) == 0).mean())
    assert abm.verdict(result, point=1).verdict == "agrees"
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["counts"]["agrees"] == 1


def test_what_is_no_result_is_refused():
    with pytest.raises(InputError, match=r"abm\.compare"):
        abm.verdict(visitors(1))


@settings(max_examples=25)
@given(
    st.integers(0, 99), st.integers(1, 300), st.integers(1, 60), st.floats(0, 3), st.floats(0, 3)
)
def test_right_runs_never_disagree(seed, size, replicates, arrival, death):
    values = {"arrival": arrival, "death": death}
    found = verdict(VISITORS, seed, size=size, replicates=replicates, parameters=values)
    assert found.verdict != "disagrees"
