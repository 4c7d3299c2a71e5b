"""Small jobs for the tests of the Mesa engine."""

from abm import Model
from abm.engines.runs import Job
from abm.models import built_in
from abm.rules.setup import prepare


def job_of(model, size, replicates=1, *, seed=1, cap=10**6, age_bins=0, **settings):
    model = built_in(model) if isinstance(model, str) else model
    return Job(prepare(model, **settings), size, seed, range(replicates), cap, age_bins=age_bins)


def model_of(schedule, initial, **settings):
    """`initial` maps species to densities."""
    named = {species.name: density for species, density in initial.items()}
    return Model("case", species=list(initial), schedule=schedule, initial=named, **settings)
