"""Small models with continuous age, each with something known about it."""

import numpy as np
from scipy.integrate import quad

from abm import Flow, Model, Parameters, Poisson, Pulse, Species, exp, where

p = Parameters(lifespan=1.3, onset=0.437, young=0.5, old=2.0, arrival=3.0)
guest = Species("guest", max_age=p.lifespan)
visitors = Model(
    "visitors",
    species=[guest],
    parameters=p,
    schedule=Flow(
        "stay",
        [
            guest.arrives(p.arrival),
            guest.at_rate(where(guest.age < p.onset, p.young, p.old)).dies(),
        ],
    ),
    initial={"guest": 2},
    until=2,
    record_every=0.17,
)


def visitor_survival(age, values):
    hazard = values["young"] * min(age, values["onset"])
    hazard += values["old"] * max(age - values["onset"], 0)
    return np.exp(-hazard)


def visitor_moments(setup):
    """Mean and variance at each row: arrivals are Poisson, and each founder lives or dies alone."""
    values, lifespan = setup.parameters, setup.parameters["lifespan"]
    onset, moments = values["onset"], []
    for t in setup.timeline.times:

        def alive(age, t=t):
            return visitor_survival(age + t, values) / visitor_survival(age, values)

        def integral(function, end, t=t):
            kinks = [age for age in (onset, onset - t) if 0 < age < end]
            return quad(function, 0, max(end, 0), points=kinks or None)[0]

        come = values["arrival"] * integral(lambda a: visitor_survival(a, values), min(t, lifespan))
        even = setup.densities[0] / lifespan
        left = even * integral(alive, lifespan - t)
        spread = even * integral(lambda a: alive(a) * (1 - alive(a)), lifespan - t)
        moments.append((come + left, come + spread))
    return np.transpose(moments)


# Each larva that completes its time leaves Poisson(2) adults. The lifespans share no grid.
larva, adult = Species("larva", max_age=0.7), Species("adult", max_age=np.pi / 2)
metamorphosis = Model(
    "metamorphosis",
    species=[larva, adult],
    schedule=Flow(
        "life",
        [
            larva.arrives(1),
            larva.at_rate(1).dies(),
            larva.at_max_age().leaves(Poisson(2 * larva.age / 0.7), of=adult),
        ],
    ),
    initial={"larva": 0, "adult": 0},
    until=3,
    record_every=0.25,
)

# A yearly birth pulse, and death at exactly the third birthday: a Leslie matrix.
bird = Species("bird", max_age=3)
yearly = Model(
    "yearly",
    species=[bird],
    schedule=[
        Flow("year", [bird.at_rate(where(bird.age < 0.5, 1, 0.2)).dies()], length=1),
        Pulse("spring", [bird.each.leaves(Poisson(where(bird.age < 1.5, 0.8, 1.5)))]),
    ],
    initial={"bird": 1},
    until=7,
)

# Everything at once: states, two aged species, a total, both ages in a meeting, and a pulse.
host = Species("host", states=["well", "ill"], max_age=2)
fly = Species("fly", max_age=0.8)
mixed = Model(
    "mixed",
    species=[host, fly],
    schedule=[
        Flow(
            "summer",
            [
                host.well.meets(host.ill, rate=exp(-((host.age - host.partner_age) ** 2))).becomes(
                    host.ill
                ),
                host.ill.at_rate(0.5 * host.age).dies(),
                host.at_rate(where(host.age > 0.6, 2, 0) / (1 + host.total(host.age))).leaves(1),
                fly.meets(host.ill, rate=fly.age * host.age).leaves(Poisson(2)),
                fly.arrives(1, 2),
                fly.at_max_age().leaves(Poisson(0.3)),
            ],
            length=0.75,
        ),
        Pulse(
            "frost",
            [
                host.chance(0.5).leaves(Poisson(host.age / (1 + fly.density))),
                host.ill.chance(0.3).becomes(host.well),
                host.chance(0.2 * host.age).dies(),
                fly.immigrates(0.5),
            ],
        ),
    ],
    initial={"host.well": 2, "host.ill": 1, "fly": 1},
    until=2.25,
)


def one_flow(species, rules, initial, **settings):
    return Model("trial", species=species, schedule=Flow("all", rules), initial=initial, **settings)
