"""Values for parameters, starting densities and starting ages, as people give them."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from abm import Broods, InputError, Parameters, exp
from abm.models import built_in
from abm.rules.model.values import read_parameter
from abm.rules.system.setup import prepare
from abm.rules.system.start import spread_ages
from tests.rules.zoo import cicada, fish, flowing, p, predator, prey

MODEL = flowing(prey.at_rate(p.rate).leaves(p.twins), parameters=Parameters(p, twins=False))


def start(model, **settings):
    setup = prepare(model, **settings)
    pairs = zip(setup.system.compartments, setup.densities, strict=True)
    return {held.name: density for held, density in pairs if density}


@pytest.mark.parametrize(
    ("name", "given", "read"),
    [
        ("rate", " 1e-3 ", 0.001),
        ("rate", np.float32(0.5), 0.5),
        ("years", "13.0", 13),
        ("twins", "Yes", True),
        ("twins", 0, False),
    ],
)
def test_a_value_is_read_into_one_plain_form(name, given, read):
    value = read_parameter(MODEL, name, given)
    assert (value, type(value)) == (read, type(read))


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("share", 1.3, "share = 1.3 in low.toml: must be between 0 and 1"),
        ("share", "0,5", "a decimal point and no comma"),
        ("rate", math.inf, "must be finite"),
        ("rate", math.nan, "must be a number"),
        ("rate", True, "must be a number"),
        ("rate", [1, 2], "must be a number"),
        ("rate", 10**400, "below 1e308"),
        ("years", 0, "a whole number, above 0"),
        ("twins", "maybe", "true or false"),
        ("shar", 1, "Did you mean 'share'"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_bad_value_is_named_with_what_is_allowed(name, given, message):
    with pytest.raises(InputError, match=message):
        read_parameter(MODEL, name, given, "low.toml")


def test_an_option_is_a_name_in_any_case_or_a_formula_that_meets_the_assumptions():
    broods = built_in("broods")
    assert read_parameter(broods, "escape", " Hyperbolic") == "hyperbolic"
    typed = prepare(broods, {"escape": "exp(-predator^2)"})
    built = prepare(broods, {"escape": exp(-(broods["predator"].density ** 2))})
    assert typed.system is built.system
    with pytest.raises(InputError, match="Did you mean 'poisson'"):
        prepare(broods, {"escape": "poison"})
    with pytest.raises(InputError, match="breaks an assumption"):
        prepare(broods, {"escape": "predator / (1 + predator)"})


def test_a_species_density_goes_to_its_first_state_unless_that_has_its_own():
    model = flowing(initial={predator: 3, predator.handling: 1})
    assert start(model) == {"predator.searching": 3, "predator.handling": 1}
    assert start(model, initial={"predator.searching": 5})["predator.searching"] == 5


def test_broods_start_with_enough_juveniles_to_give_their_adults():
    model = flowing(initial={"adults": Broods(cicada, [1, 2, 3], survival=p.share)})
    assert start(model) == {"cicada.adult": 1, "cicada.age2": 2 * 4, "cicada.age1": 3 * 16}
    with pytest.raises(InputError, match="Give 3 numbers, or one for all"):
        start(model, initial={"adults": [1, 2]})
    with pytest.raises(InputError, match="no juvenile survives"):
        start(model, parameters={"share": 0})


def test_founders_are_rounded_to_the_nearest_with_halves_up():
    setup = prepare(flowing(initial={"prey": 0.25, "predator": 0.24}))
    assert list(setup.counts(10)[:2]) == [3, 2]
    assert list(setup.rounded(10).densities[:2]) == [0.3, 0.2]


@pytest.mark.parametrize(
    ("spread", "mean"),
    [
        ("even", 1),
        ([1, 3], 1.25),
        ("age", 4 / 3),
        (exp(-p.rate * fish.age), 1 / 1.5 - 2 / math.expm1(3)),
    ],
    ids=str,
)
def test_founders_ages_have_the_mean_of_their_distribution(spread, mean):
    (weights,) = prepare(MODEL, ages={"fish": spread}).ages.values()
    assert spread_ages(weights, 2, 10_000).mean() == pytest.approx(mean, rel=1e-4)


@given(st.lists(st.integers(0, 5), min_size=1, max_size=8).filter(any), st.integers(0, 200))
def test_each_bin_of_age_gets_its_share_of_the_founders(weights, count):
    shares = np.array(weights) / sum(weights)
    found, _ = np.histogram(spread_ages(shares, 2, count), len(weights), (0, 2))
    assert found.sum() == count
    assert np.all(np.abs(found - count * shares) <= 1 + 1e-9)


@pytest.mark.parametrize("spread", ["1 - age", "evn", "prey", [0, 0], [-1, 2], "1 / (age - age)"])
def test_starting_ages_that_are_no_distribution_are_refused(spread):
    with pytest.raises(InputError, match="The ages of fish"):
        prepare(MODEL, ages={"fish": spread})
