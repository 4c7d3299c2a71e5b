"""Nothing silent: each setting of each call changes what it gives, is refused, or is warned of."""

import doctest
import inspect
import warnings

import pytest

import abm
from abm.experiments.settings import keywords
from abm.experiments.settings.experiment import resolve
from abm.experiments.settings.readers import TABLES, readers
from tests.experiments import pond
from tests.experiments.helpers import run
from tests.manual import ROOT

RANGE = {"birth": {"from": 0, "to": 1}}
SAMPLED = {"sweep": RANGE, "design": "latin", "samples": 2}
# For each setting: another value than the pond's, and what it needs beside it to mean anything.
TRIALS = {
    "scenario": ("closed", {}),
    "parameters": ({"death": 2}, {}),
    "initial": ({"fish": 3}, {}),
    "ages": ({"fish": "even"}, {}),
    "size": (23, {}),
    "until": (0.5, {}),
    "record_every": (0.5, {}),
    "seed": (2, {}),
    "max_population": (12, {"parameters": {"inflow": 9}, "size": 10}),
    "replicates": (31, {}),
    "engine": ("leap", {}),
    "tolerance": (0.1, {"engine": "leap", "size": 1000}),
    "record": ("end", {}),
    "within": ({"life": [0.1]}, {}),
    "age_bins": (3, {}),
    "maps": (3, {}),
    "sweep": ({"birth": [0.1, 0.9]}, {}),
    "design": ("sobol", SAMPLED | {"seed": 1}),
    "samples": (16, SAMPLED | {"samples": 8}),
    "streams": ("independent", {"sweep": {"birth": [0.1, 0.9]}}),
}


def _tables(**settings):
    result = abm.run(pond.model, workers=1, **settings)
    return [table.to_csv() for table in (result.agents, result.within, result.failures)]


def _agents(**settings):
    model = abm.mesa_model(pond.model, **settings)
    model.run_model()
    return model.datacollector.get_model_vars_dataframe().to_csv()


CALLS = {
    "run": _tables,
    "limit": lambda **s: abm.limit(pond.model, workers=1, **s).to_csv(),
    "describe": lambda **s: abm.describe(pond.model, format="odd", **s),
    "history": lambda **s: abm.history(pond.model, **s).to_csv(),
    "mesa_model": _agents,
}
SLOW_CALLS = {
    "dynamics": lambda **s: abm.dynamics(pond.model, horizon=1, **s).attractor.to_csv(),
    "converge": lambda **s: abm.converge(
        pond.model, [10, 1000], **{"replicates": 30} | s
    ).to_dict(),
    "sensitivity": lambda **s: (
        abm.sensitivity(pond.model, {"inflow": (0, 1)}, **{"samples": 8} | s)
        .indices.round(4)
        .to_csv()
    ),
}
# These change only points or tables that the call does not show, or say what it does anyway.
UNSEEN = {
    "history": {"samples"},
    "mesa_model": {"samples"},
    "sensitivity": {"record", "streams"},
}


def outcome(call, settings):
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        try:
            given = call(**settings)
        except (abm.InputError, abm.RunError) as refusal:
            given = ("refused", str(refusal))
    return given, {str(warning.message) for warning in warned}


def _names(warning, key):
    subject, found, _ = warning.partition(" no effect")
    return found and (key in subject or ("a sweep" in subject and key in (*SAMPLED, "streams")))


def test_every_key_of_a_file_is_a_typed_keyword_and_is_tried_here():
    keys = {"scenario", *readers(pond.model), *TABLES}
    assert set(keywords.RunSettings.__annotations__) == keys == set(TRIALS)


@pytest.mark.parametrize(
    "name", [*CALLS, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW_CALLS)]
)
def test_each_setting_takes_effect_or_says_that_it_does_not(name):
    call, taken = (CALLS | SLOW_CALLS)[name], inspect.signature(getattr(abm, name)).parameters
    silent, wrongly_warned = set(), set()
    for key, (value, beside) in TRIALS.items():
        beside = {"seed": 1} | beside if key != "seed" else {"seed": 1}
        before, said = outcome(call, beside)
        after, says = outcome(call, beside | {key: value})
        warned = any(_names(words, key) for words in says)
        if before == after and says == said and not warned:
            silent.add(key)
        if key in taken and warned and before != after and not isinstance(after, tuple):
            wrongly_warned.add(key)
        assert warned or key in taken or isinstance(after, tuple), key
    assert silent <= UNSEEN.get(name, set()) and not wrongly_warned


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: abm.limit(pond.model, Engine="mesa", replicates=3), "engine, replicates have no"),
        (lambda: abm.describe(pond.model, size=5), "size has no effect except in format odd"),
        (lambda: run(sweep={"birth": [1, 2]}, parameters={"birth": 3}), "'birth' is swept"),
        (lambda: run(sweep={"size": [1, 2]}, size=3), "'size' is swept"),
        (lambda: abm.describe(pond.model, **SAMPLED), "All but the first point of a sweep"),
        (lambda: run(record="end", record_every=0.1), 'no effect where record is "end"'),
        (lambda: run(streams="independent"), "streams has no effect without a sweep"),
        (lambda: resolve(run(sweep={"size": [1, 2]}).where(size=2)), "`where` has no effect"),
        (lambda: abm.compare(run().agents, pond.model, engine="mesa"), "engine has no effect"),
        (
            lambda: abm.sensitivity(pond.model, RANGE, agents=False, samples=8, replicates=4),
            "replicates has no effect without agents",
        ),
    ],
    ids=range(10),
)
def test_a_warning_points_at_the_line_that_gave_the_setting(call, message):
    with pytest.warns(UserWarning, match=message) as warned:
        call()
    assert "tests" in warned[0].filename


@pytest.mark.filterwarnings("error")
def test_a_file_may_hold_more_than_one_call_uses_and_a_setting_may_say_what_is_so(tmp_path):
    folder = run(out=tmp_path, engine="leap").folder
    assert len(abm.limit(folder / "experiment.toml", seed=None)) == 5
    assert abm.mesa_model(pond.model, engine="mesa").size == 10


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run(report="no"), "report = 'no': must be True or False"),
        (lambda: run(progress="off"), "must be True or False"),
        (lambda: run(out=""), "give the path of a folder"),
        (lambda: run(sweep={"size": {"from": 1, "From": 2, "to": 3}}), "'from' is given twice"),
        (lambda: run(run(), scenario="closed"), "would change nothing"),
        (lambda: run(sweep={"size": [1, 2]}).point(0.5), "must be a whole number"),
        (lambda: run(sweep={"size": [1, 2]}).where({"size": 1}, size=2), "No point"),
        (lambda: abm.sensitivity(pond.model, ["birth"]), "must be a dict"),
    ],
    ids=range(8),
)
def test_what_cannot_be_meant_is_refused(call, message):
    with pytest.raises(abm.InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("stated", "most", "settings"),
    [
        ("points in a sweep | 1,000,000", 10**6, lambda n: SAMPLED | {"samples": n}),
        ("replicates at a point | 100,000,000", 10**8, lambda n: {"replicates": n}),
        ("`age_bins` | 1,000", 1000, lambda n: {"age_bins": n}),
        ("`seed` | 2⁶³ − 1", 2**63 - 1, lambda n: {"seed": n}),
        ("size | 10¹⁵", 10**15, lambda n: {"size": n}),
    ],
    ids=range(5),
)
def test_each_limit_on_a_setting_is_stated_and_is_where_refusal_starts(stated, most, settings):
    assert f"| {stated}" in (ROOT / "docs" / "experiments.md").read_text(encoding="utf-8")
    model = "age-structure" if "age" in stated else pond.model
    resolve(model, **settings(most))
    with pytest.raises(abm.InputError, match=r"from \d to|at most"):
        resolve(model, **settings(most + 1))


# The calls that start from a model or a result. The words of the language are in the manual.
PUBLIC = [
    name
    for name in abm.__all__
    if inspect.isfunction(getattr(abm, name)) and ".rules." not in getattr(abm, name).__module__
]


def examples(name):
    text = inspect.getdoc(getattr(abm, name))
    return doctest.DocTestParser().get_doctest(text, {"abm": abm}, name, None, 0)


@pytest.mark.parametrize("name", PUBLIC)
def test_each_call_names_its_settings_and_has_an_example_that_fits(name, monkeypatch):
    call, signature = getattr(abm, name), inspect.signature(getattr(abm, name))
    assert all(one.annotation is not one.empty for one in signature.parameters.values())
    if "settings" in signature.parameters:
        assert "parameters" in signature.parameters and "parameters: " in call.__doc__

    class Reached(Exception):
        pass

    made = run()

    def check(*arguments, **given):
        bound = signature.bind(*arguments, **given).arguments
        assert not bound.get("settings")
        if "experiment" in bound:
            own = inspect.signature(call.__wrapped__).parameters
            resolve(
                bound["experiment"],
                **{k: v for k, v in given.items() if k not in own and k != "samples"},
            )
        raise Reached

    source = "".join(example.source for example in examples(name).examples)
    monkeypatch.setitem(vars(abm), name, check)
    if name != "run":
        monkeypatch.setitem(vars(abm), "run", lambda *_, **__: made)
    if name != "fit":
        monkeypatch.setitem(vars(abm), "fit", lambda *_, **__: None)
    with pytest.raises(Reached):
        exec(source, {"abm": abm})


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", PUBLIC)
def test_each_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert doctest.DocTestRunner().run(examples(name)).failed == 0
