"""Short ways to make and solve the models of these tests."""

import abm
from abm.limits.choice import limit_of
from abm.rules.system.setup import prepare


def model(species, rules, initial, until=1, **settings):
    """`rules` are those of one flow, or a schedule."""
    scheduled = isinstance(rules[0], abm.Flow | abm.Pulse)
    schedule = rules if scheduled else abm.Flow("life", rules)
    species = species if isinstance(species, list) else [species]
    return abm.Model(
        "toy", species=species, schedule=schedule, initial=initial, until=until, **settings
    )


def every_row(setup):
    return tuple(range(len(setup.timeline.times)))


def solved(*arguments, ages=None, age_bins=0, **settings):
    setup = prepare(model(*arguments, **settings), ages=ages)
    return limit_of(setup).solve(age_bins=age_bins, mapped=every_row(setup))
