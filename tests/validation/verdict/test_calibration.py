"""The quick version of the study that measures the verdict."""

import importlib
import itertools
from pathlib import Path

import pytest

from abm.models import NAMES, built_in


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "analysis")
    return importlib.import_module("verdict_calibration")


def test_correct_runs_of_every_size_never_disagree(study):
    trials = study.correct_runs(quick=True)
    assert set(trials["size"]) == set(study.SIZES) and 10_000 in set(trials.replicates)
    assert set(trials.verdict) == {"agrees", "finite-size", "inconclusive"}
    assert (trials.query("replicates >= 200 and size >= 1000").verdict == "agrees").all()


@pytest.mark.parametrize(
    "name",
    [
        "broods",
        "attack-probability",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("search-image", "attack-learning", "age-structure", "community")
        ),
    ],
)
def test_five_percent_faults_and_doubled_variances_are_found(study, name):
    lines = study.faulty_runs(name, trials=1, quick=True, seeds=itertools.count(1))
    assert [caught for *_, caught in lines] == [1, 1, 1]
    assert not study.is_caught(name, study.SETTINGS[name], seed=9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [n for n in NAMES if not (built_in(n).space or built_in(n).traits)]
)
def test_a_twofold_fault_is_found_or_its_parameter_is_named(study, name):
    lines = study.twofold_faults(name, itertools.count(1))
    assert len(lines) > 4 and [line for line in lines if not line[-1]] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hunting", "islands", "grazing", "spawning", "mimicry-range"])
def test_patterns_are_not_blamed_unless_they_have_a_fault(study, name):
    seeds = itertools.count(1)
    assert "disagrees" not in {line[-1] for line in study.correct_patterns(name, 1, seeds)}
    assert all(found or unseen for *_, found, unseen in study.pattern_faults(name, seeds))
