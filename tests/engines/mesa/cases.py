"""Small jobs for the tests of the Mesa engine."""

from abm import Model
from abm.engines.core.runs import Job
from abm.models import built_in
from abm.rules.system.setup import prepare

SMALL = {
    "search-image": {"size": 3, "until": 2, "parameters": {"season_days": 4}},
    "broods": {"size": 10, "until": 6},
    "attack-probability": {"size": 30, "until": 2},
    "attack-learning": {"size": 20, "until": 2},
    "age-structure": {"size": 10, "until": 1},
    "community": {"size": 2, "until": 2, "parameters": {"season_days": 3, "straggling": 0.2}},
    "mimicry-range": {"size": 5, "until": 2, "parameters": {"length": 4, "dispersal": 1}},
    "evolving-mimicry": {"size": 0.5, "until": 2, "parameters": {"season_days": 2}},
}


def job_of(model, size, replicates=1, *, seed=1, cap=10**6, age_bins=0, **settings):
    model = built_in(model) if isinstance(model, str) else model
    return Job(prepare(model, **settings), size, seed, range(replicates), cap, age_bins=age_bins)


def model_of(schedule, initial, **settings):
    """`initial` maps species to densities."""
    named = {species.name: density for species, density in initial.items()}
    return Model("case", species=list(initial), schedule=schedule, initial=named, **settings)
