"""Setups that the tests of the limit share."""

from abm import Flow, Model, Poisson, Pulse, Species
from abm.experiments.settings.experiment import resolve
from abm.rules.system.setup import prepare

a, b, c = Species("a"), Species("b"), Species("c")


def named(name, until=None, initial=None, **parameters):
    return resolve(name, until=until, initial=initial, parameters=parameters).setup()


def made(schedule, until=1, species=None, record_every=None, **initial):
    """A setup of a, b and c, or of other `species`. In `initial`, a_b stands for a.b."""
    species = species or [each for each in (a, b, c) if each.name in initial]
    initial = {name.replace("_", "."): density for name, density in initial.items()}
    model = Model("case", species=species, schedule=schedule, initial=initial)
    return prepare(model, until=until, record_every=record_every)


def flow(*rules, length=None):
    return Flow("flow", rules, length=length)


def yearly(growth):
    """The map a -> a × growth."""
    return Pulse("year", [a.each.leaves(Poisson(growth)).dies()])


def rosenzweig_macarthur(capacity):
    """a' = a (1 − a / capacity) − a b / (1 + a), and b' = 0.8 a b / (1 + a) − 0.3 b."""
    return flow(
        a.at_rate(1).leaves(1),
        a.at_rate(a.density / capacity).dies(),
        b.meets(a, rate=1 / (1 + a.density)).eats().leaves(Poisson(0.8)),
        b.at_rate(0.3).dies(),
    )
