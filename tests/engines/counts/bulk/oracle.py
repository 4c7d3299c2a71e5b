"""A small model with every kind of channel, and its master equation, written out by hand."""

from functools import cache

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply

from abm import Binomial, Flow, Model, Parameters, Poisson, Species
from abm.engines.counts.bulk.tuning import Tuning
from abm.rules.system.setup import prepare
from tests.statistics import p_counts, p_mean

# Bulk steps from the first event on, however few they hold.
FORCED = Tuning(first=0.0, patience=1.0, population=0.0, fewest=0.05, margin=0.0, candidates=4.0)
TO_AND_FRO = FORCED._replace(first=3.0, fewest=6.0, population=58.0)
SIZE, UNTIL, EVERY = 20, 0.5, 0.1
_SHAPE, _LARGEST_LITTER = (130, 70), 16

p = Parameters(birth=0.6, litter=3, arrival=0.5)
prey, hunter = Species("prey"), Species("hunter")
POND = Model(
    "pond",
    species=[prey, hunter],
    parameters=p,
    schedule=Flow(
        "life",
        [
            prey.at_rate(p.birth).leaves(Poisson(p.litter / (1 + prey.density))),
            hunter.meets(prey, rate=0.5).eats().leaves(1),
            hunter.at_rate(4 / (1 + prey.density)).dies(),
            prey.meets(prey, rate=0.2).eats(),
            hunter.arrives(p.arrival, Binomial(3, 0.4)),
        ],
    ),
    initial={"prey": 2, "hunter": 1},
    until=UNTIL,
    record_every=EVERY,
)


def _transitions(x, y):
    """Rates, with the changes that they make."""
    for born in range(1, _LARGEST_LITTER):
        yield 0.6 * x * stats.poisson.pmf(born, 3 / (1 + x / SIZE)), born, 0
    yield 0.5 * x * y / SIZE, -1, 1
    yield 4 * y / (1 + x / SIZE), 0, -1
    yield 0.2 * x * (x - 1) / 2 / SIZE, -1, 0
    for come in (1, 2, 3):
        yield np.full(len(x), 0.5 * SIZE * stats.binom.pmf(come, 3, 0.4)), 0, come


@cache
def master_equation():
    """The chance of each state, by row, prey and hunters."""
    x, y = np.indices(_SHAPE).reshape(2, -1)
    generator = sparse.csr_array((len(x), len(x)))
    for rate, dx, dy in _transitions(x, y):
        source = np.flatnonzero((rate > 0) & (x + dx < _SHAPE[0]) & (y + dy < _SHAPE[1]))
        target = source + dx * _SHAPE[1] + dy
        generator += sparse.csr_array((rate[source], (target, source)), generator.shape)
        generator -= sparse.diags(rate)
    first = ((x == 2 * SIZE) & (y == SIZE)).astype(float)
    chances = expm_multiply(generator, first, 0, UNTIL, round(UNTIL / EVERY) + 1)
    assert chances[-1].sum() > 1 - 1e-9
    return np.maximum(chances, 0).reshape(-1, *_SHAPE)


def p_master(counts):
    """Whether runs follow it in every row: as a whole, in each species, and in the mean."""
    p_values = []
    for chances, (x, y) in zip(master_equation()[1:], counts.transpose(1, 2, 0)[1:], strict=True):
        p_values.append(p_counts(x * _SHAPE[1] + y, chances.ravel()))
        for sample, margin in ((x, chances.sum(axis=1)), (y, chances.sum(axis=0))):
            p_values += [p_counts(sample, margin), p_mean(sample, margin @ range(len(margin)))]
    return min(p_values) * len(p_values)


def pond(**settings):
    return prepare(POND, **settings)
