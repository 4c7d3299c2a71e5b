"""A species of each kind, and small models made of them."""

from abm import Chain, Flow, Model, Parameter, Parameters, Pulse, Species
from abm.rules.system.setup import prepare

p = Parameters(
    rate=1.5,
    share=Parameter(0.25, range=(0, 1)),
    links=2,
    years=Parameter(3, positive=True),
)
prey = Species("prey")
predator = Species("predator", states=["searching", "handling"])
larva = Species("larva", states=["egg", Chain("instar", p.links), "pupa"])
cicada = Species("cicada", cycle=p.years)
fish = Species("fish", max_age=2)


def model_of(schedule, **fields):
    usual = {"species": [prey, predator, larva, cicada], "parameters": p, "initial": {"prey": 1}}
    return Model("zoo", schedule=schedule, **(usual | fields))


def flowing(*rules, **fields):
    everyone = [prey, predator, larva, cicada, fish]
    return model_of(Flow("life", rules), **({"species": everyone} | fields))


def pulsing(*rules, **fields):
    return model_of(Pulse("year", rules), **fields)


def channels(model, **parameters):
    """Each channel of the first step, as (actors, fates) by name."""
    system = prepare(model, parameters).system
    names = {i: held.name for i, held in enumerate(system.compartments)} | {None: None}
    return [
        (tuple(map(names.get, channel.actors)), tuple(map(names.get, channel.fates)))
        for channel in system.steps[0].channels
    ]
