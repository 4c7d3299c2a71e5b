"""Every law against SciPy, with shapes worked out by hand, and against itself."""

import math
import pickle
import random

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import abm
from abm.rules.language.law_text import parse_law
from abm.rules.laws.families import LAWS
from abm.rules.laws.law import CountLaw
from tests.statistics import LEVEL, p_counts, p_mean, p_variance

TWINS = {
    "Poisson(2.5)": stats.poisson(2.5),
    "Binomial(6, 0.3)": stats.binom(6, 0.3),
    "NegativeBinomial(3, 2)": stats.nbinom(2, 0.4),
    "Choice({5: 1, 0: 2, 3: 0, 2: 5})": stats.rv_discrete(values=([0, 2, 5], [0.25, 0.625, 0.125])),
    "Normal(-1, 0.5)": stats.norm(-1, 0.5),
    "Gamma(2, 0.5)": stats.gamma(16, scale=0.125),
    "Beta(0.6, 0.2)": stats.beta(3, 2),
    "LogNormal(2, 0.4)": stats.lognorm(0.4, scale=2),
    "Uniform(-1, 3)": stats.uniform(-1, 4),
}


def test_every_law_is_public_and_has_a_twin():
    assert {text.partition("(")[0] for text in TWINS} == set(LAWS)
    assert all(getattr(abm, name) is law for name, law in LAWS.items())


@pytest.mark.parametrize("text", TWINS)
def test_moments_support_density_and_quantiles(text):
    law, twin = parse_law(text), TWINS[text]
    assert (law.mean, law.variance) == pytest.approx((twin.mean(), twin.var()))
    assert law.support == twin.support()
    values, shares = np.array([-2, 0, 0.3, 0.9, 2, 2.5, 3, 5, 40]), np.linspace(0.01, 0.99, 30)
    density = twin.logpmf if isinstance(law, CountLaw) else twin.logpdf
    assert law.log_density(values) == pytest.approx(density(values))
    assert law.cumulative(values) == pytest.approx(twin.cdf(values))
    assert law.quantile(shares) == pytest.approx(twin.ppf(shares))
    assert (law.quantile(0), law.quantile(1)) == twin.support()
    symbolic = law.map(sympy.Float)
    assert float(symbolic.variance) == pytest.approx(twin.var())
    assert pickle.loads(pickle.dumps(law)) == law == parse_law(repr(law))


@pytest.mark.parametrize("times", [1, 7])
@pytest.mark.parametrize("text", TWINS)
def test_draws_and_sums_of_draws(text, times):
    law, twin, rng = parse_law(text), TWINS[text], np.random.default_rng(1)
    sample = [law.draw(rng, times) for _ in range(4000)]
    assert p_mean(sample, times * twin.mean()) > LEVEL
    assert p_variance(sample, times * twin.var()) > LEVEL
    assert p_variance(sample, 1.4 * times * twin.var()) < LEVEL


@pytest.mark.parametrize("text", list(TWINS)[:4])
def test_a_sum_splits_into_independent_values(text):
    law, rng, picks = parse_law(text), np.random.default_rng(1), random.Random(1)
    totals = [int(law.draw(rng, 3)) for _ in range(1500)]
    parts = np.array([law.split(total, 3, picks) for total in totals])
    assert parts.sum(axis=1).tolist() == totals
    assert p_counts(parts.ravel(), TWINS[text].pmf(range(40))) > LEVEL


@pytest.mark.parametrize(
    "law", [abm.Normal(2, 0), abm.Gamma(2, 0), abm.LogNormal(2, 0), abm.Uniform(2, 2)], ids=str
)
def test_a_law_with_no_spread_is_one_value(law):
    assert law.quantile([0.1, 0.9]).tolist() == [2, 2]
    assert law.draw(np.random.default_rng(1), 3) == 6
    assert law.log_density([1, 2]).tolist() == [-math.inf, math.inf]


def test_a_vast_dispersion_gives_the_poisson_law():
    law, counts = abm.NegativeBinomial(3, 1e18), np.arange(12)
    assert law.log_density(counts) == pytest.approx(stats.poisson.logpmf(counts, 3))
    assert law.quantile([0.1, 0.9]).tolist() == [1, 5]
    assert abm.NegativeBinomial(0, 1).log_density([0, 1]).tolist() == [0, -math.inf]


@pytest.mark.parametrize("text", TWINS)
def test_arrays_of_arguments_give_nan_only_where_they_are_impossible(text):
    law = parse_law(text)
    both, median = law.map(lambda value: np.array([value, math.nan])), law.quantile(0.5)
    np.testing.assert_allclose(both.quantile(0.5), [median, math.nan])
    np.testing.assert_allclose(both.log_density(median), [law.log_density(median), math.nan])


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("Poisson(-1)", "mean is -1, and must be finite and at least 0"),
        ("Binomial(2.5, 0.5)", "number of trials is 2.5, and must be a whole number"),
        ("Binomial(2, 1.1)", "between 0 and 1"),
        ("NegativeBinomial(3, 0)", "dispersion is 0, and must be finite and above 0"),
        ("Normal(0 / 0, 1)", "mean is nan"),
        ("Gamma(1, -0.3)", "sd is -0.3"),
        ("Gamma(0, 1)", "above 0"),
        ("Beta(0.5, 0.5)", r"\(1 − mean\) − sd² is 0"),
        ("LogNormal(1, inf)", "sigma is inf"),
        ("Uniform(2, 1)", "high − low is -1"),
        ("Choice({1: 0, 2: 0})", "sum of weights is 0"),
        ("Choice({1: -1, 2: 3})", "weight is -1"),
        ("Choice({})", "from 1 to 100 values"),
        ("Choice([1, 2])", "value: weight"),
        ("Choice({**a})", "value: weight"),
        ("Gamma(1)", r"Gamma\(mean, sd\)"),
        ("Gamma(1, mean=2)", r"Gamma\(mean, sd\)"),
        ("Gamma(1, shape=2)", r"Gamma\(mean, sd\)"),
        ("gamma(1, 2)", "Did you mean 'Gamma'"),
        ("2 * Gamma(1, 2)", "not a law"),
        ("Gamma(rain, 1)", "unknown name 'rain'"),
        ("Gamma(print(1), 1)", "cannot read"),
        ("Gamma(" + "-" * 2000 + "1, 1)", "deep|not a"),
    ],
    ids=lambda text: text[:24],
)
def test_impossible_laws_are_refused(text, told):
    with pytest.raises(abm.InputError, match=told):
        parse_law(text)


@pytest.mark.parametrize(
    "make", [lambda: abm.Gamma("1", 2), lambda: abm.Beta(1.2, 0.1), lambda: abm.Choice([1, 2])]
)
def test_they_are_refused_in_python_too(make):
    with pytest.raises(abm.InputError):
        make()


def test_text_holds_formulas_and_keywords():
    host = abm.Species("host", states=["S", "I"])
    law = parse_law(" NegativeBinomial(dispersion=k^2 + 1, mean=host.I) ", ["k"], {"host": host})
    assert repr(law) == "NegativeBinomial(host.I, k**2 + 1)"


@given(st.sampled_from(list(LAWS)), st.text("0123456789.,:{}()*-=e ", max_size=12))
def test_any_text_gives_a_law_that_exists_or_is_refused(name, arguments):
    try:
        law = parse_law(f"{name}({arguments})")
    except abm.InputError:
        return
    assert law.exists
