import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import abm
from abm.experiments.results.sensitivity import open_sensitivity
from abm.experiments.results.sobol import LEVEL, Moments, shares
from abm.experiments.settings.sweep import Axis, Sweep
from tests.experiments import pond

pytest.importorskip("SALib")

# Ishigami's function, sin x + 7 sin² y + 0.1 z⁴ sin x on (−π, π)³, and its variance by term.
V_X, V_Y, V_XZ = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
FIRST, TOTAL, VARIANCE = (
    np.array([V_X, V_Y, 0]),
    np.array([V_X + V_XZ, V_Y, V_XZ]),
    V_X + V_Y + V_XZ,
)


def ishigami(samples, seed, noise=0.0, runs=2):
    axes = tuple(Axis(name, None, -np.pi, np.pi) for name in "xyz")
    x, y, z = Sweep(axes, "saltelli", samples, seed).frame().to_numpy().T
    values = np.sin(x) * (1 + 0.1 * z**4) + 7 * np.sin(y) ** 2
    drawn = np.random.default_rng(seed).normal(values, noise**0.5, (runs, len(values)))
    return Moments(drawn.mean(axis=0), drawn.var(axis=0, ddof=1), runs)


def test_ishigamis_indices_are_the_known_ones_and_salibs_own():
    from SALib.analyze.sobol import analyze

    moments = ishigami(2048, 1)
    found = shares(moments, 3, 1)
    np.testing.assert_allclose(found.first[:, 0], FIRST / VARIANCE, atol=0.02)
    np.testing.assert_allclose(found.total[:, 0], TOTAL / VARIANCE, atol=0.02)
    theirs = analyze({"num_vars": 3, "names": list("xyz")}, moments.means, calc_second_order=False)
    np.testing.assert_allclose(found.first[:, 0], theirs["S1"], atol=1e-12)
    np.testing.assert_allclose(found.total[:, 0], theirs["ST"], atol=1e-12)


@pytest.mark.slow
def test_noise_takes_its_share_and_leaves_the_others_unbiased():
    found = shares(ishigami(2**13, 1, noise=14), 3, 1)
    truth = np.array([*FIRST, *TOTAL, 14]) / (VARIANCE + 14)
    np.testing.assert_allclose(np.vstack(found)[:, 0], truth, atol=0.025)


def covered(found, noise):
    truth = np.array([*FIRST, *TOTAL, noise]) / (VARIANCE + noise)
    _, low, high = np.vstack(found).T
    return (low <= truth) & (truth <= high)


@pytest.mark.slow
def test_intervals_cover_the_truth_under_noise_and_would_not_without_the_correction():
    trials, corrected, naive = 100, [], []
    for seed in range(trials):
        moments = ishigami(256, seed, noise=14)
        corrected.append(covered(shares(moments, 3, seed), 14))
        naive.append(covered(shares(moments._replace(variances=0 * moments.means), 3, seed), 14))
    fewest = binom.ppf(1e-4, trials, LEVEL)
    assert np.sum(corrected, axis=0).min() >= fewest
    assert np.sum(naive, axis=0)[3:].max() < fewest


@pytest.mark.slow
def test_a_model_with_a_known_answer(tmp_path):
    """From an empty pond with no births or deaths, inflow × size fish arrive, Poisson."""
    start, inflow, size = 2**2 / 12, 3**2 / 12, 2  # the variances of the two uniform ranges
    ranges = {"fish": (0, 2), "inflow": (0, 3), "death": (0, 1e-9)}
    settings = {"parameters": {"birth": 0}, "size": size, "seed": 1, "workers": 1}
    found = abm.sensitivity(
        pond.model, ranges, samples=64, replicates=4, out=tmp_path, report=False, **settings
    )
    limit, agents = (found.indices[found.indices["source"] == s] for s in ("limit", "agents"))
    assert limit["parameter"].tolist() == ["initial.fish", "inflow", "death"]
    np.testing.assert_allclose(
        limit["total"], np.array([start, inflow, 0]) / (start + inflow), atol=0.05
    )
    # Founders are whole: 0 to 4 of them, with chances 1/8, 1/4, 1/4, 1/4, 1/8.
    parts = np.array([1.5 / size**2, inflow, 0, 1.5 / size])
    *explained, noise = parts / parts.sum()
    for kind in ("first", "total"):
        assert (agents[f"{kind}_low"] <= explained).all()
        assert (agents[f"{kind}_high"] >= explained).all()
    assert found.noise["low"][0] <= noise <= found.noise["high"][0] < noise + 0.15
    pd.testing.assert_frame_equal(open_sensitivity(tmp_path).indices, found.indices)


def test_an_output_may_be_a_function_of_the_whole_run():
    outputs = {"start": lambda run: run["fish"][:, 0], "fixed": lambda run: 1}
    ranges = {"fish": (1, 2), "inflow": (0, 3)}
    found = abm.sensitivity(
        pond.model, ranges, outputs=outputs, record="all", agents=False, samples=16, seed=1
    )
    assert found.indices["output"].tolist() == ["start", "start"] and found.noise.empty
    assert found.indices["total"][1] == 0 < found.indices["total_low"][0]


@pytest.mark.parametrize(
    ("ranges", "options", "message"),
    [
        ({}, {}, "needs something to sample"),
        ({"birth": (0, 1), "death": [1, 2, 3]}, {}, "Give death as a range"),
        ({"birth": (0, 1)}, {"replicates": 1}, "2 replicates or more"),
        ({"birth": (0, 1)}, {"outputs": ["fsh"]}, "Did you mean 'fish'"),
    ],
)
def test_bad_input_is_refused(ranges, options, message):
    with pytest.raises(abm.InputError, match=message):
        abm.sensitivity(pond.model, ranges, **options)


def test_names_that_look_like_gaps_numbers_or_formulas_are_read_back_as_names(tmp_path):
    outputs = dict.fromkeys(["NA", "1", "=x", "None"], lambda run: run["fish"][:, -1])
    options = {"samples": 8, "replicates": 2, "seed": 1, "workers": 1, "report": False}
    abm.sensitivity(pond.model, {"birth": (0, 1)}, outputs=outputs, out=tmp_path, **options)
    found = open_sensitivity(tmp_path)
    assert found.noise["output"].tolist() == list(found.indices["output"].unique()) == [*outputs]
    assert "\n=" not in (tmp_path / "noise.csv").read_text()
