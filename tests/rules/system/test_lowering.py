"""Rules become the channels that the language reference says they do."""

from itertools import pairwise

import numpy as np
import pytest

from abm import Chain, InputError, Parameter, Parameters, Poisson, Species
from abm.rules.system.channels import AGE, PARTNER_AGE
from abm.rules.system.setup import prepare
from tests.rules.zoo import channels, cicada, fish, flowing, larva, p, predator, prey, pulsing


def only_channel(*rules, **fields):
    (channel,) = prepare(flowing(*rules, **fields)).system.steps[0].channels
    return channel


def test_a_rule_on_a_species_covers_each_state_and_skips_what_changes_nothing():
    assert channels(flowing(predator.at_rate(1).dies())) == [
        (("predator.searching",), (None,)),
        (("predator.handling",), (None,)),
    ]
    assert channels(flowing(predator.at_rate(1).becomes(predator.handling))) == [
        (("predator.searching",), ("predator.handling",))
    ]


def test_a_meeting_gives_each_of_the_two_its_fate():
    rule = predator.searching.meets(larva.egg, rate=1).becomes(predator.handling)
    assert channels(flowing(rule.partner_becomes(larva.pupa))) == [
        (("predator.searching", "larva.egg"), ("predator.handling", "larva.pupa"))
    ]


def test_a_pair_that_can_swap_roles_meets_once_in_all():
    assert only_channel(prey.meets(prey, rate=6).eats()).rate == 3
    lopsided = prepare(flowing(predator.meets(predator.handling, rate=6).eats())).system
    assert [channel.rate for channel in lopsided.steps[0].channels] == [6, 3]


@pytest.mark.parametrize(
    ("links", "path"), [(2, ["egg", "instar1", "instar2", "pupa"]), (0, ["egg", "pupa"])]
)
def test_a_chain_is_passed_link_by_link_and_may_be_empty(links, path):
    model = flowing(larva.egg.at_rate(1).becomes(larva.instar), larva.instar.at_rate(1).advances())
    steps = pairwise(path)
    assert channels(model, links=links) == [((f"larva.{a}",), (f"larva.{b}",)) for a, b in steps]


def test_a_link_or_class_that_the_parameters_leave_out_is_refused():
    model = flowing(cicada.age2.at_rate(1).dies())
    assert len(channels(model, years=3)) == 1
    with pytest.raises(InputError, match=r"rule 1 of 'life'.*has no 'age2'"):
        channels(model, years=2)


def test_juveniles_develop_and_adults_do_not():
    assert channels(pulsing(cicada.each.develops()), years=2) == [
        (("cicada.age0",), ("cicada.age1",)),
        (("cicada.age1",), ("cicada.adult",)),
    ]


def test_newborns_take_the_first_state_unless_told():
    rule = predator.handling.at_rate(1).leaves(2).leaves(Poisson(3), of=larva.pupa)
    system = prepare(flowing(rule)).system
    litters = system.steps[0].channels[0].offspring
    assert [(system.compartments[x.target].name, x.mean, x.law.random) for x in litters] == [
        ("predator.searching", 2, False),
        ("larva.pupa", 3, True),
    ]


@pytest.mark.parametrize(
    ("given", "by_class"),
    [(0.5, [0.5] * 4), ([0.1, 0.9], [0.1, 0.1, 0.1, 0.9]), ([0, 0.2, 0.3], [0.2, 0.3])],
)
def test_a_list_by_age_is_read_from_its_end_and_zeros_get_no_channel(given, by_class):
    setup = prepare(flowing(cicada.at_rate(p.share.across(cicada)).dies()), {"share": given})
    values = dict(zip(setup.system.parameters, setup.values, strict=True))
    assert [values[channel.rate] for channel in setup.system.steps[0].channels] == by_class


def test_age_belongs_to_whichever_of_the_pair_has_it():
    assert only_channel(fish.meets(prey, rate=fish.age).eats()).rate == AGE
    assert only_channel(prey.meets(fish, rate=fish.age).eats()).rate == PARTNER_AGE
    both = only_channel(fish.meets(fish, rate=2 * fish.age - 2 * fish.partner_age).eats())
    assert both.rate == AGE - PARTNER_AGE


def test_a_total_without_age_is_a_plain_sum():
    system = prepare(flowing(prey.at_rate(fish.total(2) + fish.total(fish.age)).dies())).system
    (total,) = system.totals
    assert total.weight == AGE
    assert system.steps[0].channels[0].rate == 2 * system.densities[-1] + total.symbol


def test_only_structural_parameters_make_a_new_system():
    model = flowing(larva.at_rate(p.rate).advances())
    assert model.structural == {"links", "years"}
    assert prepare(model).system is prepare(model, {"rate": 0}).system
    assert prepare(model).system is not prepare(model, {"links": 3}).system


def test_an_edited_model_of_the_same_name_gets_its_own_system():
    assert only_channel(prey.at_rate(1).dies()).rate == 1
    assert only_channel(prey.at_rate(2).dies()).rate == 2


def test_too_many_states_are_refused_with_a_remedy():
    long = Species("worm", states=[Chain("ring", 4000)], cycle=3)
    with pytest.raises(InputError, match="more than 5000 states"):
        prepare(flowing(species=[prey, long]))
    with pytest.raises(InputError, match="over 5000 pairs"):
        prepare(flowing(larva.meets(larva, rate=1).eats()), {"links": 100})


def test_brood_columns_follow_their_members_through_the_years():
    model = pulsing(cicada.adult.each.leaves(1).dies(), cicada.juvenile.each.develops())
    setup = prepare(model, initial={"cicada": [1, 2, 3]}, until=2)
    names = [held.name for held in setup.system.compartments]
    states = np.zeros((3, len(names)))
    for year in range(3):  # brood j is adult in year j
        states[year, names.index("cicada.adult")] = 10 + year
    table = setup.tabulate(states)
    broods = table[:, [setup.system.columns.index(f"cicada.brood{j}") for j in range(3)]]
    assert np.array_equal(broods, np.diag([10, 11, 12]))


def test_a_formula_of_the_users_own_is_checked_where_it_is_used():
    choices = {name: Parameter("flat", options={"flat": 1}) for name in ("inflow", "wear")}
    q = Parameters(p, **choices)
    model = flowing(fish.arrives(q.inflow), fish.at_rate(q.wear).dies(), parameters=q)
    assert prepare(model, {"wear": "fish.age"}).system.steps[0].channels[1].rate == AGE
    with pytest.raises(InputError, match="acts on no such individual"):
        prepare(model, {"inflow": "fish.age"})
    with pytest.raises(InputError, match="defined by itself"):
        prepare(model, {"inflow": "2 * wear", "wear": "2 * inflow"})
