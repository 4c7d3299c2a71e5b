"""A saved or copied Mesa model goes on as the original does."""

import copy
import os
import pickle
import subprocess
import sys

import pytest

import abm

CASES = {
    "attack-probability": {"size": 30, "until": 2, "record_every": 0.25},
    "search-image": {"size": 2, "until": 1},
    "broods": {"size": 10, "until": 6},
    "age-structure": {"size": 60, "until": 2, "record_every": 0.25},
}


def under_way(name):
    """Stopped inside a flow where there is one, with its next event already drawn."""
    model = abm.mesa_model(name, seed=4, **CASES[name])
    model.step()
    model.proceed(events=3)
    return model


def finished(model):
    while model.running:
        model.step()
    lives = [(agent.unique_id, agent.compartment, agent.born) for agent in model.agents]
    return model.datacollector.model_vars, lives, model.steps


@pytest.mark.parametrize("name", CASES)
def test_copies_go_on_as_the_original_and_leave_it_alone(name):
    expected, model = finished(under_way(name)), under_way(name)
    copied, saved = copy.deepcopy(model), pickle.loads(pickle.dumps(model))
    assert type(copied) is type(model)
    assert finished(copied) == finished(saved) == finished(model) == expected
    assert finished(type(saved)()) == finished(type(model)())  # it can still be reset


def test_a_branch_can_be_changed_by_hand():
    model = under_way("attack-probability")
    branch = copy.deepcopy(model)
    branch.agents.select(lambda agent: agent.species == "mimic").do("remove")
    assert finished(branch)[0]["mimic"][-1] == 0
    assert finished(model) == finished(under_way("attack-probability"))


@pytest.mark.slow
def test_they_go_on_in_another_process():
    models = [under_way(name) for name in CASES]
    program = """
import pickle, sys
models = pickle.load(sys.stdin.buffer)
for model in models:
    while model.running:
        model.step()
pickle.dump(models, sys.stdout.buffer)
"""
    there = subprocess.run(
        [sys.executable, "-c", program],
        input=pickle.dumps(models),
        env=os.environ | {"PYTHONHASHSEED": "11"},
        stdout=subprocess.PIPE,
        check=True,
    )
    assert list(map(finished, pickle.loads(there.stdout))) == list(map(finished, models))
