"""What only the Mesa engine has of places and traits."""

import numpy as np
import pytest

import abm
from abm import Flow, Grid, Species, Trait, Uniform
from abm.engines.mesa.local.proposals import Proposals
from abm.engines.mesa.local.sums import SumTree
from abm.engines.mesa.model import AgentModel
from tests.engines.mesa.cases import job_of, model_of

a, moth = Species("a"), Species("moth", traits={"z": Trait(0, 4, start=Uniform(0, 4))})
bird = Species(
    "bird", traits={"u": Trait(0, 9, step=1, start=1), "v": Trait(0, 9, step=1, start=2)}
)


def started(schedule, initial, size, **settings):
    return AgentModel(job_of(model_of(schedule, initial), size, until=1, **settings))


def test_traits_are_attributes_and_setting_one_takes_effect():
    model = started(Flow("f", [bird.at_rate(1e3 * (bird.u - 1)).dies()]), {bird: 1, moth: 1}, 3)
    model.step()
    first, second, *_ = birds = model.agents.select(lambda agent: agent.species == "bird")
    assert (birds.get("u"), first.z, first.traits) == ([1, 1, 1], None, {"u": 1, "v": 2})
    first.u, second.v = 7.2, 40
    assert (first.u, second.v) == (7, 9)
    with pytest.raises(abm.InputError, match="no trait 'z'"):
        first.z = 1
    model.run_model()
    assert [agent.alive for agent in (first, second)] == [False, True]
    assert model.datacollector.model_vars["bird.v.mean"][-1] == 5.5


def test_an_event_reads_as_few_rates_on_a_large_grid_as_on_a_small_one(monkeypatch):
    reads, propensity = [], Proposals.propensity
    monkeypatch.setattr(Proposals, "propensity", lambda *args: reads.append(1) or propensity(*args))
    rules = [
        a.at_rate(1).leaves(1, nearby=True),
        a.at_rate(a.nearby / 2 + a.everywhere / 2).dies(),
        a.at_rate(1).disperses(),
    ]
    costs = []
    for side in (8, 50):
        land = Grid(side, side, edges="wrapped")
        model = AgentModel(job_of(model_of(Flow("f", rules), {a: 1}, space=land), 1, until=1e4))
        model.proceed(events=1)
        reads.clear()
        model.proceed(events=500)
        costs.append(len(reads))
    assert costs[1] <= 1.2 * costs[0]


def test_a_sum_that_is_updated_does_not_drift_into_an_empty_place():
    tree, rng = SumTree(), np.random.default_rng(1)
    for index, term in zip(rng.integers(9, size=3000), 10 ** rng.uniform(-9, 9, 3000), strict=True):
        tree[index] = term
    for index in range(9):
        tree[index] = 1e-9 * (index == 4)
    assert tree.total == 1e-9
    assert {tree.find(level) for level in (0, 5e-10, 1e-9, 2e-9)} == {4}
