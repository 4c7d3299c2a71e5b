"""Models at the edge of the stated limits run, and give the right numbers."""

import math
from itertools import pairwise

import numpy as np
import pytest
from scipy.stats import poisson

import abm
from abm import Chain, Flow, Model, Species
from abm.engines.counts import exact, flow_source, tabled
from abm.engines.simulate import simulate
from abm.limits.programs import sparsity
from abm.limits.programs.tape import Tape
from abm.rules.formula.expressions import DEEPEST
from abm.rules.system.setup import prepare

x, y = Species("x"), Species("y", states=["young", "old"])
NESTINGS = {
    "fraction": lambda inner, v: 1 / (1 + inner),
    "power": lambda inner, v: (inner / 3 + 0.3) ** 3,
    "condition": lambda inner, v: inner <= v + 1,
    "choice": lambda inner, v: abm.where(v > 9, 7, inner),
}


def model_of(species, rules, initial, name="large"):
    return Model(name, species=species, schedule=Flow("life", rules), initial=initial, until=1)


def pairs(birds, kinds):
    """Each prey is eaten at rate 1, and each bird moves along its chain as it eats."""
    bird, prey = Species("bird", [Chain("s", birds)]), Species("prey", [Chain("t", kinds)])
    rules = [bird.meets(prey, rate=1 / bird.density).eats().advances()]
    return model_of([bird, prey], rules, {"bird": 2, "prey": 1})


def test_a_flow_of_5000_pairs_of_states_runs():
    runs = simulate(prepare(pairs(100, 50)), "exact", size=40, replicates=range(100), seed=1)
    left = runs.counts[:, -1, 100:].sum()
    assert abs(left - 4000 / math.e) < 4 * math.sqrt(4000 / math.e * (1 - 1 / math.e))
    assert (runs.counts[:, -1, :100] @ np.arange(100)).sum() == 4000 - left


@pytest.fixture
def all_tabled(monkeypatch):
    def switch():
        monkeypatch.setattr(tabled, "is_large", lambda *_: True)
        monkeypatch.setattr(exact, "flow_source", flow_source.flow_source.__wrapped__)

    return switch


def mixed(death=1):
    rules = [
        x.at_rate(abm.where(x.density < 2, 1.5, abm.exp(-y.density))).leaves(abm.Poisson(1.2)),
        x.meets(x, rate=0.3).eats(),
        y.young.meets(x, rate=1 / (1 + x.density**2)).eats().becomes(y.old),
        y.old.at_rate(death).leaves(abm.Binomial(3, 0.4)).dies(),
        y.arrives(0.2, 2),
    ]
    return model_of([x, y], rules, {"x": 1, "y": 1})


def test_the_tabled_kernel_gives_the_very_runs_of_the_written_one(all_tabled):
    def counts():
        return simulate(prepare(mixed()), "exact", size=30, replicates=range(7), seed=2).counts

    written = counts()
    all_tabled()
    assert np.array_equal(counts(), written) and written[:, -1].std() > 0


def test_the_tabled_kernel_stops_at_a_rate_that_is_not_a_number(all_tabled):
    all_tabled()
    model = mixed(abm.maximum(1, abm.log(x.density - 50)))
    with pytest.warns(RuntimeWarning):
        failures = abm.run(model, size=30, replicates=1, seed=1, workers=1).failures
    assert failures.message.str.contains("rule 4 .* nan").tolist() == [True, True]


@pytest.mark.slow
def test_the_tabled_kernel_keeps_histories_and_hands_over_to_bulk_steps(all_tabled):
    def made():
        large = simulate(prepare(mixed()), "exact", size=1e5, replicates=range(2), seed=2)
        return large.counts, abm.history(mixed(), size=30, seed=3, engine="exact")

    counts, history = made()
    all_tabled()
    again = made()
    assert np.array_equal(again[0], counts) and again[1].equals(history)


def crowded_chain(length):
    """All die at the rate of their density, and so each state's rate reads every state."""
    larva = Species("larva", [Chain("s", length)])
    rules = [larva.at_rate(3).advances(), larva.at_rate(larva.density).dies()]
    return model_of([larva], rules, {"larva": 1})


@pytest.mark.parametrize("length", [120, pytest.param(500, marks=pytest.mark.slow)])
def test_the_limit_of_many_states_that_all_interact_is_solved(length):
    last = abm.limit(crowded_chain(length), record_every=1, size=1).iloc[-1]
    found = [last[f"larva.s{k + 1}"] for k in range(30)]
    assert found == pytest.approx(poisson.pmf(range(30), 3) / 2, rel=1e-6, abs=1e-12)


def test_a_long_chain_that_is_sparse_keeps_the_implicit_solver():
    v = Tape().inputs(500)
    assert not sparsity.is_too_dense([sum(v), *(a - b for a, b in pairwise(v))], v)
    assert sparsity.is_too_dense([each * sum(v) for each in v], v)


def nested(name, variable):
    formula = variable
    while formula.depth <= DEEPEST - 3:
        formula = NESTINGS[name](formula, variable)
    return formula


def expected_rate(name):
    value = 0.5
    for _ in range(50):
        value = value if name == "choice" else NESTINGS[name](value, 0.5)
    return float(value)


@pytest.mark.parametrize("name", NESTINGS)
def test_the_deepest_formulas_are_described_and_solved(name):
    model = model_of([x, y], [x.at_rate(nested(name, y.density)).dies()], {"x": 1, "y": 0.5})
    assert "d x/dt" in str(abm.describe(model, section="equations"))
    assert abm.limit(model, size=1).x.iloc[-1] == pytest.approx(math.exp(-expected_rate(name)))


@pytest.mark.slow
@pytest.mark.parametrize("max_age", [None, 100])
@pytest.mark.parametrize("engine", ["mesa", "exact", "leap"])
@pytest.mark.parametrize("name", ["power", "condition"])
def test_the_deepest_formulas_run(name, engine, max_age):
    z = Species("z", max_age=max_age)
    model = model_of([z, y], [z.at_rate(nested(name, y.density)).dies()], {"z": 1, "y": 0.5})
    ages = {"z": "age < 50"} if max_age else None
    result = abm.run(model, engine=engine, size=4000, replicates=1, seed=1, workers=1, ages=ages)
    alive = math.exp(-expected_rate(name))
    assert abs(result.agents.z.iloc[-1] - 4000 * alive) < 4 * math.sqrt(4000 * alive * (1 - alive))


@pytest.mark.slow
@pytest.mark.parametrize(("engine", "max_age"), [("leap", None), ("exact", None), ("exact", 100)])
def test_many_rules_that_all_differ_run(engine, max_age):
    z = Species("z", max_age=max_age)
    rules = [z.at_rate(1 / (k + y.density) / 10).dies() for k in range(150)]
    model = model_of([z, y], rules, {"z": 1, "y": 1})
    setup = prepare(model, ages={"z": [1, 0]} if max_age else None)
    left = simulate(setup, engine, size=4000, replicates=range(1), seed=1).counts[0, -1, 0]
    alive = math.exp(-sum(0.1 / (k + 1) for k in range(150)))
    assert abs(left - 4000 * alive) < 4 * math.sqrt(4000 * alive * (1 - alive))
