"""What is particular to the compiled exact engine: lanes, birth times and histories."""

import os
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
from scipy import stats

from abm import Flow, InputError, Model, Species, log
from abm.engines.core.history import NOBODY
from abm.engines.core.runs import Job
from abm.engines.counts import exact
from abm.engines.simulate import simulate, trace
from abm.models import built_in
from abm.rules.system.setup import prepare
from tests.engines.toys import SOCIAL, replayed, runs_of
from tests.statistics import LEVEL, p_counts, p_same


def test_a_replicate_is_the_same_at_any_number_of_lanes():
    setup = prepare(built_in("attack-probability"), {"exponent": 1.5}, until=2)
    job = Job(setup, 300, 1, range(11), 10**6)
    one, four, eight = (exact.run(job, lanes=lanes).counts for lanes in (1, 4, 8))
    assert np.array_equal(one, four)
    assert np.array_equal(one, eight)


_ELSEWHERE = """
from tests.engines.toys import SEASONAL, runs_of
print(runs_of(SEASONAL, "exact", 9, size=500, birth=1, death=1, cull=0.5, brood=3).counts.tolist())
large = runs_of(SEASONAL, "exact", 3, size=1e7, birth=1, crowding=0.3, rare=1, root=0.1)
print(large.counts.tolist())
"""


@pytest.mark.slow
def test_a_cpu_without_simd_extensions_gives_the_same_runs():
    printed = [
        subprocess.check_output([sys.executable, "-c", _ELSEWHERE], env=os.environ | cpu)
        for cpu in ({}, {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""})
    ]
    assert printed[0] == printed[1]


@pytest.mark.slow
@pytest.mark.parametrize(("agents", "wrong"), [(9000, 0.8)])
def test_every_kind_of_rule_with_age_agrees_with_mesa(agents, wrong):
    def sample(engine, replicates, **given):
        runs = runs_of(SOCIAL, engine, replicates, size=4, age_bins=2, **given)
        assert not runs.failures
        return np.column_stack([runs.counts[:, 1:, :].reshape(replicates, -1), runs.ages[:, -1, 0]])

    reference = sample("mesa", agents)
    assert p_same(sample("exact", 2 * agents), reference) > LEVEL
    assert p_same(sample("exact", 2 * agents, fight=wrong), reference) < LEVEL


def test_a_rate_with_no_bound_stops_the_run():
    prey = Species("prey", max_age=1)
    life = Flow("life", prey.at_rate(-log(1 - prey.age)).dies())
    model = Model("steep", species=[prey], schedule=life, initial={"prey": 1})
    (failure,) = runs_of(model, "exact", size=100).failures.values()
    assert "rule 1 of 'life'" in failure.message
    assert "no finite bound" in failure.message


@pytest.mark.parametrize(
    ("model", "parameters", "size", "until"),
    [
        (SOCIAL, {}, 60, 3),
        (built_in("age-structure"), {"replace_oldest": True}, 40, 2),
        (built_in("broods"), {}, 20, 7),
        (built_in("community"), {"conversion": 0.02, "straggling": 0.1, "season_days": 5}, 2, 2),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_a_history_replays_to_the_counts_of_an_untraced_run(model, parameters, size, until):
    setup = prepare(model, parameters, until=until)
    runs, changes = trace(setup, "exact", size=size, seed=3, replicate=2)
    untraced = simulate(setup, "exact", size=size, seed=3, replicates=range(4)).counts[2]
    assert np.array_equal(runs.counts[0], untraced)
    assert np.array_equal(replayed(changes, untraced.shape), untraced)
    times = [change.time for change in changes if change.rule]
    assert np.diff(times).min() > -1e-9


def test_a_history_gives_each_parent_its_own_poisson_litter():
    setup = prepare(built_in("broods"), {"crowding": 0, "fecundity": 3}, {"predator": 0}, until=1)
    changes = trace(setup, "exact", size=3000, seed=1)[1]
    laying = [change for change in changes if "'laying'" in change.rule]
    eggs = Counter(change.other for change in laying if change.before == NOBODY)
    litters = [eggs[change.individual] for change in laying if change.after == NOBODY]
    assert p_counts(litters, stats.poisson.pmf(range(20), 3)) > LEVEL
    assert p_counts(litters, stats.poisson.pmf(range(20), 3.15)) < LEVEL


@pytest.mark.parametrize(("engine", "size"), [("leap", 10), ("exact", 1e6)])
def test_a_history_that_cannot_be_kept_is_refused(engine, size):
    with pytest.raises(InputError, match="history"):
        trace(prepare(built_in("search-image")), engine, size=size, seed=1)
