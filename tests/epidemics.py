"""Models in which a state, and no species, is what may be lost."""

from abm import Flow, Model, Parameter, Parameters, Species

p = Parameters(spread=Parameter(1.4))
_host = Species("host", states=["well", "ill"])
_rules = [
    _host.ill.meets(_host.well, rate=p.spread).partner_becomes(_host.ill),
    _host.ill.at_rate(1).becomes(_host.well),
]
SIS = Model(
    "sis",
    species=[_host],
    parameters=p,
    schedule=Flow("life", _rules),
    initial={"host.well": 0.75, "host.ill": 0.25},
    columns={"cases": _host.ill},
    until=250,
    record_every=0.5,
)


def outbreak(length, until=1):
    """Each case gives three more at first, and the recovered stay immune."""
    host = Species("host", states=["well", "ill", "immune"])
    rules = [
        host.ill.meets(host.well, rate=3).partner_becomes(host.ill),
        host.ill.at_rate(1).advances(),
    ]
    start = {"host.well": 0.98, "host.ill": 0.02}
    schedule = Flow("outbreak", rules, length=length)
    return Model("sir", species=[host], schedule=schedule, initial=start, until=until)
