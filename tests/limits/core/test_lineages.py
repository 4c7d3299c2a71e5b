import pytest

from abm import Flow, Model, Parameter, Parameters, Species, Table, exp, time, where
from abm.limits.core.lineages import siphons, spreading_states
from abm.rules.system.setup import prepare
from tests.limits.cases import flow, made, named

host = Species("host", states=["S", "E", "I", "R"])
COURSE = [host.E.at_rate(1).advances(), host.I.at_rate(1).advances()]
WANING = host.R.at_rate(1).becomes(host.S)


def spelled(setup):
    held = setup.system.compartments
    return {name: {held[i].name for i in each} for name, each in siphons(setup).items()}


@pytest.mark.parametrize(
    "infection",
    [
        host.I.meets(host.S, rate=2).partner_becomes(host.E),
        host.S.at_rate(2 * host.I.density / host.density).advances(),
        host.S.at_rate(1 - exp(-host.I.density)).advances(),
        host.S.at_rate(where(host.I.density > 0.1, 1, 0)).advances(),
    ],
)
def test_an_infection_goes_with_the_exposed_however_it_is_written(infection):
    setup = made(flow(infection, *COURSE, WANING), 1, [host], host_S=1, host_I=0.1)
    ill = {"host.E", "host.I"}
    assert spelled(setup) == {"host.E": ill, "host.I": ill, "host.R": ill | {"host.R"}}
    assert list(spreading_states(setup)) == ["host.E", "host.I"]


def test_a_state_that_only_dwindles_can_be_lost_but_cannot_invade():
    setup = named("attack-learning")
    assert list(siphons(setup)) == ["predator.naive"] and not spreading_states(setup)


def test_an_infection_from_outside_is_never_lost_unless_its_rate_is_zero():
    p = Parameters(spillover=Parameter(0.1))
    rules = [host.S.at_rate(p.spillover + host.I.density).advances(), *COURSE, WANING]
    model = Model("m", species=[host], parameters=p, schedule=Flow("f", rules), initial={"host": 1})
    assert not siphons(prepare(model))
    assert "host.I" in siphons(prepare(model, {"spillover": 0}))


def test_an_infection_from_outside_that_starts_later_counts_too():
    later = Table([0, 1, 9], [0, 1, 1], between="steps")(time)
    rules = [host.S.at_rate(later + host.I.density).advances(), *COURSE, WANING]
    assert not siphons(made(flow(*rules), 2, [host], host_S=1))


def test_a_siphon_takes_in_the_spores_that_a_state_sheds():
    spore = Species("spore")
    rules = [host.I.at_rate(1).leaves(1, of=spore), host.S.at_rate(spore.density).advances()]
    setup = made(flow(*rules, *COURSE, WANING), 1, [spore, host], host_S=1, spore=5)
    assert spelled(setup)["host.I"] == {"host.E", "host.I", "spore"}


@pytest.mark.parametrize("name", ["search-image", "broods"])
def test_fleeting_states_and_year_classes_are_no_lineages(name):
    assert not siphons(named(name))
