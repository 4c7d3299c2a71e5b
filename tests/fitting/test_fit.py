"""Estimates, intervals, the check, refusals and folders."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import abm
from abm.cli import main
from abm.fitting.search.objective import Objective
from tests.fitting.cases import DEATH, DYING, decline, model, p, table, trials, x

TRIALS, FALL = trials(), stats.chi2.ppf(0.95, 1) / 2
SEEN = {"seen": "Poisson(x)"}


def fit(data=TRIALS, free=("death",), experiment=DEATH, **options):
    usual = {"seed": 1, "workers": 1} | ({} if "time" in data else {"until": 1})
    return abm.fit(data, experiment, free, **usual | options)


def closed_form(rate, data=TRIALS):
    return stats.binom.logpmf(data["x"], data["initial.x"], math.exp(-rate)).sum()


BEST = -math.log(TRIALS["x"].sum() / TRIALS["initial.x"].sum())
LIMITS = [
    optimize.brentq(lambda rate: closed_form(rate) - closed_form(BEST) + FALL, BEST, end)
    for end in (0.1, 3)
]


@pytest.mark.parametrize("start", [1e-4, 1, 300])
def test_the_estimate_and_its_interval_from_any_start(start):
    found = fit(parameters={"death": start})
    limits = found.estimates.loc["death", ["estimate", "low", "high"]].tolist()
    assert limits == pytest.approx([BEST, *LIMITS], rel=1e-3)
    assert found.aic == pytest.approx(2 - 2 * closed_form(BEST))
    assert (found.method, found.check.verdict) == ("exact", "agrees")
    assert abm.run(found, replicates=1).experiment.parameters["death"] == limits[0]


def test_an_index_gives_the_regression_on_its_logarithm():
    times = np.arange(12) / 3
    seen = 50 * np.exp(-0.7 * times + np.random.default_rng(1).normal(0, 0.2, 12))
    line = stats.linregress(times, np.log(seen))
    sigma = np.std(np.log(seen) - line.slope * times)
    reach = line.stderr * math.sqrt(10 * math.expm1(2 * FALL / 12))
    data, observe = table(time=times, seen=seen), {"seen": "LogNormal(x, sigma)"}
    found = fit(data, ["death", "initial.x", "sigma"], observe=observe)
    expected = [-line.slope, math.exp(line.intercept), sigma]
    assert found.estimates["estimate"].tolist() == pytest.approx(expected, rel=1e-3)
    limits = found.estimates.loc["death", ["low", "high"]].tolist()
    assert limits == pytest.approx([-line.slope - reach, -line.slope + reach], rel=2e-3)
    again = abm.likelihood(data, found, observe=observe)
    assert (again.method, again.value) == ("limit", pytest.approx(found.log_likelihood))


def test_a_ridge_is_no_narrow_interval():
    """Only the sum of the two rates shows, and that ridge is curved on the scales of the search."""
    found = fit(TRIALS[:9], ["death", "other"], parameters={"other": 1}).estimates
    assert found["low"].tolist() == [0, 0]
    assert found["high"].min() > found["estimate"].sum()
    assert "ridge with other" in found.loc["death", "note"]
    assert "open below" in found.loc["other", "note"]


def test_a_value_that_nothing_shows_is_open_at_both_ends():
    own = fit(TRIALS[:6], ["death", "keep"]).estimates.loc["keep"]
    assert (own["low"], own["high"]) == (0, 1)
    assert own["note"].startswith("not determined")


def test_an_optimum_on_a_bound():
    own = fit(table(x=[20, 20])).estimates.loc["death"]
    assert (own["estimate"], own["low"], own["high"]) == (0, 0, pytest.approx(FALL / 40, rel=0.01))
    assert own["note"] == "on its lower bound; open below"
    own = fit(free={"death": (0.1, 0.5)}).estimates.loc["death"]
    assert (own["estimate"], own["high"], own["note"]) == (
        0.5,
        0.5,
        "on its upper bound; open above",
    )


def test_an_interval_without_an_upper_end():
    own = fit(table(x=[0, 0])).estimates.loc["death"]
    assert own["low"] == pytest.approx(-math.log(-math.expm1(-FALL / 40)), rel=0.01)
    assert own["high"] == math.inf
    assert "open above" in own["note"]


def test_a_free_start_is_a_whole_number_of_individuals():
    data = table(x=[9, 12, 10, 8])
    best = max(range(12, 80), key=lambda n: stats.binom.logpmf(data["x"], n, math.exp(-1)).sum())
    assert fit(data, ["initial.x"], initial={"x": 3}).estimates["estimate"].item() == best


def test_particles_find_what_the_master_equation_does_on_any_workers():
    data = table(time=[0.3, 0.6, 1, 2], seen=[16, 15, 8, 6])
    exact = fit(data, observe=SEEN)
    found = fit(data, observe=SEEN, particles=400)
    columns = ["estimate", "low", "high"]
    width = np.ptp(exact.estimates[columns].to_numpy())
    assert np.abs(found.estimates[columns] - exact.estimates[columns]).max(axis=None) < width / 20
    assert 0 < found.estimates["error"].item() < width / 40
    assert abs(found.log_likelihood - exact.log_likelihood) < 4 * found.error
    assert fit(data, observe=SEEN, particles=400, workers=2).estimates.equals(found.estimates)


def test_the_check_fails_wrong_models():
    rng, offered = np.random.default_rng(1), TRIALS["initial.x"]
    clumped = fit(TRIALS.assign(x=rng.binomial(offered, rng.beta(2, 2, 30)))).check
    assert (clumped.verdict, clumped.passed) == ("disagrees", False)
    assert "poor fit" in clumped.reason
    assert "scatters" in clumped.reason
    sated = fit(TRIALS.assign(x=rng.binomial(offered, np.exp(-12 / offered)))).check
    assert sated.tests.set_index("test")["p"]["trend with initial.x"] < 1e-4
    assert fit(TRIALS[:2]).check.verdict == "inconclusive"


def test_the_residuals_of_a_right_model_are_standard_normal():
    times = [0.2, 0.5, 1, 1.5]
    runs = [table(replicate=k, time=times, x=decline(times, 20, seed=k)) for k in range(100)]
    residuals = fit(pd.concat(runs)).residuals["residual"].dropna()
    assert stats.kstest(residuals, "norm").pvalue > 1e-4
    assert stats.kstest(residuals * 1.8, "norm").pvalue < 1e-4


def test_groups_are_fitted_apart():
    fast = trials(2, 12)
    found = fit(pd.concat([TRIALS.assign(pond="slow"), fast.assign(pond="fast")]), by="pond")
    rate = -math.log(fast["x"].sum() / fast["initial.x"].sum())
    assert found.estimates["estimate"].to_dict() == pytest.approx(
        {("slow", "death"): BEST, ("fast", "death"): rate}, rel=1e-3
    )
    assert found.aic == pytest.approx(4 - 2 * closed_form(BEST) - 2 * closed_form(rate, fast))
    assert abm.limit(found["fast"], size=1)["x"].iloc[-1] == pytest.approx(
        20 * math.exp(-rate), 1e-3
    )
    with pytest.raises(abm.InputError, match=r"found\['slow'\]"):
        abm.run(found)


@pytest.mark.parametrize("after", [5, 12])
def test_ctrl_c_keeps_the_best_so_far(monkeypatch, tmp_path, after):
    terms = Objective.terms

    def interrupted(self, point):
        if self.calls >= after:
            raise KeyboardInterrupt
        return terms(self, point)

    monkeypatch.setattr(Objective, "terms", interrupted)
    with pytest.warns(UserWarning, match="interrupted"):
        found = fit(parameters={"death": 3}, out=tmp_path / "fit", report=False)
    assert not found.complete
    assert closed_form(found.estimates["estimate"].item()) > closed_form(3)
    assert abm.open_fit(tmp_path / "fit").estimates.equals(found.estimates)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"particles": 200}])
def test_the_posterior_is_that_of_quadrature(options, tmp_path):
    data, prior = table(time=[1], x=[9]), stats.gamma(4, scale=0.25)
    found = fit(data, priors={"death": "Gamma(1, 0.5)"}, out=tmp_path / "fit", **options)

    def moment(power):
        density = lambda r: r**power * prior.pdf(r) * stats.binom.pmf(9, 20, math.exp(-r))  # noqa: E731
        return integrate.quad(density, 0, 6)[0]

    own, mean = found.diagnostics.loc["death"], moment(1) / moment(0)
    assert abs(own["mean"] - mean) < 4 * own["mcse_mean"]
    assert own["sd"] ** 2 == pytest.approx(moment(2) / moment(0) - mean**2, rel=0.25)
    assert own["r_hat"] <= 1.05
    assert own["ess_bulk"] >= 400
    assert abm.open_fit(tmp_path / "fit").posterior.posterior["death"].ndim == 2
    assert (tmp_path / "fit" / "figures" / "posterior.png").is_file()


def test_a_posterior_without_its_libraries_says_what_to_install(monkeypatch):
    monkeypatch.setattr("abm.extras.find_spec", lambda name: None)
    with pytest.raises(abm.InputError, match=r"pip install .*\[posterior\]"):
        fit(priors={"death": abm.Gamma(1, 0.5)})


SURVEY = table(time=[1, 2], seen=[7, 3])
FAMILY = model(abm.Flow("life", [x.at_rate(p.birth).leaves(p.litter)]))


@pytest.mark.parametrize(
    ("options", "told"),
    [
        ({"free": ["deth"]}, "Did you mean 'death'"),
        ({"free": []}, "give the names to fit"),
        ({"free": ["death", "Death"]}, "twice"),
        ({"free": {"keep": (0, 2)}}, "within 0 to 1"),
        ({"free": {"death": (2, 1)}}, "first must be below"),
        ({"free": {"death": 3}}, "lowest and highest"),
        ({"free": ["litter"], "experiment": FAMILY}, "structure"),
        ({"parameters": {"death": "1 + time"}}, "only a plain number"),
        ({"free": ["size"]}, "size cannot be free"),
        (
            {"experiment": model([abm.Flow("day", DYING, length=p.litter)]), "free": ["litter"]},
            "period",
        ),
        ({"data": table(hours=[1, 2], x=[9, 4]), "until": None}, "hours=time"),
        ({"method": "kalman"}, "exact, particles, noise, limit"),
        ({"method": "limit"}, "'x' is exact.*Use 'exact' or"),
        ({"method": "exact", "particles": 9}, "only for the method 'particles'"),
        ({"method": "particles", "engine": "mesa"}, "cannot copy a run"),
        ({"columns": {"left": "x"}}, "no column 'left'"),
        ({"columns": {"x": "y"}}, "no column 'y'"),
        ({"by": "pond"}, "no column 'pond'"),
        ({"data": SURVEY}, "none of the model's counts"),
        ({"data": SURVEY, "observe": {"sen": "Poisson(x)"}}, "Did you mean 'seen'"),
        ({"data": SURVEY, "observe": {"seen": "Poison(x)"}}, "Did you mean 'Poisson'"),
        ({"data": SURVEY, "observe": {"seen": "Poisson(x.old)"}}, "no column 'x.old'"),
        ({"data": SURVEY, "observe": {"seen": "Poisson(q * x)"}}, "'q' is no column.*free"),
        ({"data": SURVEY, "observe": {"seen": "Poisson(x"}}, "not a law"),
        ({"data": SURVEY, "observe": {"seen": "__import__('os').getpid()"}}, "cannot read"),
        ({"data": SURVEY.assign(seen=[7.5, 3]), "observe": SEEN}, "7.5 under 'seen' cannot be"),
        ({"data": SURVEY.assign(seen=[7, 0]), "observe": {"seen": "LogNormal(x, 1)"}}, "above 0"),
        ({"data": table(time=[1, 2], x=[5, 8])}, "8 under 'x' cannot be produced"),
        ({"data": table(run=1, time=[1, 2], x=5, other=[1, 2])}, "changes within a replicate"),
        ({"data": table(x=[5], k=[7]), "columns": {"k": "keep"}}, "keep = 7"),
        ({"data": table(x=[5], k=[7]), "columns": {"k": "death"}}, "both free and read"),
        ({"priors": {"other": "Gamma(1, 1)"}}, "'other' is not free"),
        ({"priors": {}}, "none for death"),
        ({"priors": {"death": "Uniform(-2, -1)"}}, "no mass in the range"),
    ],
)
def test_what_cannot_be_fitted_is_refused(options, told):
    with pytest.raises(abm.InputError, match=told):
        fit(**options)


def test_the_command_writes_a_folder_that_reopens_and_runs(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TRIALS.rename(columns={"x": "<left>"}).to_csv("trials.csv", index=False)
    (tmp_path / "dying.py").write_text("from tests.fitting.cases import DEATH as model")
    command = "fit trials.csv dying.py --free death=0:5 --column <left>=x --until 1 --out fit"
    with pytest.raises(SystemExit, match="0"):
        main(command.split())
    assert "Check:   agrees" in capsys.readouterr().out
    found, page = abm.open_fit("fit"), (tmp_path / "fit" / "report.html").read_text("utf-8")
    assert found.estimates["estimate"].item() == pytest.approx(BEST, rel=1e-3)
    assert all(f'id="{name}"' in page for name in ("fit", "profiles", "residuals"))
    assert "<left>" not in page
    assert json.loads((tmp_path / "fit" / "summary.json").read_text())["aic"] == found.aic
    middle = stats.binom.median(TRIALS["initial.x"], math.exp(-BEST))
    assert np.abs(found.runs["median"] - middle).max() <= 1
    assert abm.limit("fit")["x"].iloc[-1] == pytest.approx(20 * math.exp(-BEST), rel=1e-3)
    (tmp_path / "fit" / "estimates.parquet").write_bytes(b"")
    with pytest.raises(abm.InputError, match=r"estimates\.parquet"):
        abm.report("fit")


@pytest.mark.slow
def test_particles_report_a_ridge_too():
    data = table(time=[0.3, 0.6, 1, 2], seen=[16, 15, 8, 6])
    options = {"observe": SEEN, "parameters": {"other": 1}, "method": "particles"}
    found = fit(data, ["death", "other"], **options).estimates
    assert found["low"].tolist() == [0, 0]
    assert found["high"].min() > found["estimate"].sum()
    assert found["note"].str.contains("ridge").all()
