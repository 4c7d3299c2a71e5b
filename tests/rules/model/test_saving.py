"""A saved model is the same model, and reading one runs no code."""

import copy
import json
import pickle
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given

from abm import InputError, Parameters, describe
from abm.models import NAMES, built_in
from abm.rules.model.saving import fingerprint, from_json, to_json
from tests.random_models import random_models
from tests.rules.zoo import flowing, p, prey


@pytest.mark.parametrize("name", NAMES)
def test_a_built_in_model_comes_back_whole(name):
    model = built_in(name)
    again = from_json(to_json(model))
    assert again.entries == model.entries
    assert fingerprint(again) == fingerprint(model)
    assert describe(again, format="latex") == describe(model, format="latex")


@given(random_models())
def test_a_random_model_comes_back_whole(model):
    for again in (
        from_json(to_json(model)),
        pickle.loads(pickle.dumps(model)),
        copy.deepcopy(model),
    ):
        assert (again.entries, again.species) == (model.entries, model.species)
        assert fingerprint(again) == fingerprint(model)


def test_the_file_is_strict_json_whatever_the_kind_of_number():
    odd = Parameters(p, rate=np.float32(0.5), share=Fraction(1, 4), links=np.int64(2))
    text = to_json(flowing(parameters=odd))
    json.loads(text, parse_constant=pytest.fail)
    assert from_json(text).parameters["share"].default == 0.25


def test_the_fingerprint_follows_the_rules_and_not_where_they_were_written():
    first = flowing(prey.at_rate(p.rate).dies())
    assert fingerprint(flowing(prey.at_rate(p.rate).dies())) == fingerprint(first)
    assert fingerprint(flowing(prey.at_rate(p.share).dies())) != fingerprint(first)


SAVED = to_json(flowing(prey.at_rate(2 * p.rate).dies()))


@pytest.mark.parametrize(
    "text",
    [
        "",
        "[]",
        SAVED[: len(SAVED) // 2],
        SAVED.replace('"type": "Flow"', '"type": "Lake"'),
        SAVED.replace('"op": "*"', '"op": "print"'),
        SAVED.replace('"op": "*"', '"op": "exp"'),
        SAVED.replace('"args": [2.0]', '"args": ["two"]'),
        SAVED.replace('"kind": "rate"', '"kind": "whim"'),
        SAVED.replace('"verb": "dies"', '"verb": "flies"'),
        SAVED.replace('"name": "prey"', '"name": "prey; 1"'),
    ],
    ids=range(10),
)
def test_a_damaged_file_is_refused(text):
    assert text != SAVED
    with pytest.raises(InputError):
        from_json(text)


def test_a_later_format_says_to_upgrade():
    with pytest.raises(InputError, match="Upgrade"):
        from_json(SAVED.replace('"format": 1', '"format": 2'))
