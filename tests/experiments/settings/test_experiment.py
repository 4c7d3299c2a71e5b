import math
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

import abm
from abm.experiments.settings.experiment import resolve
from abm.models import NAMES
from tests.experiments import pond
from tests.experiments.helpers import POND_FILE


def test_options_override_the_file_and_the_file_the_scenario(tmp_path):
    path = tmp_path / "e.toml"
    path.write_text('model = "search-image:threshold"\nuntil = 3\nseed = 4\n[initial]\nmimic = 9')
    found = resolve(path, seed=5, parameters={"defended": 7})
    assert (found.size, found.until, found.seed, found.replicates) == (30, 3, 5, 200)
    assert found.initial == {"defended": 7, "mimic": 9, "predator": 1}
    assert found.parameters["day_length"] == math.inf


def test_an_option_removes_what_it_makes_pointless():
    sweep = {"birth": {"from": 0, "to": 1}, "size": [1, 2]}
    swept = resolve(pond.model, sweep=sweep, design="latin", samples=3, engine="leap", seed=1)
    one = resolve(swept, parameters={"birth": 0.1}, size=5, engine="exact")
    assert (len(swept.points), len(one.points), one.tolerance) == (6, 1, None)


@pytest.mark.parametrize("name", NAMES)
def test_every_built_in_experiment_replays_from_its_file(name, tmp_path):
    for scenario in [None, *abm.load_model(name).scenarios][:2]:
        first = resolve(name, scenario=scenario)
        (tmp_path / "e.toml").write_text(first.toml())
        again = resolve(tmp_path / "e.toml")
        assert (again.toml(), again.name) == (first.toml(), first.name)
        assert (again.parameters, again.initial) == (first.parameters, first.initial)


@given(st.floats(0, 1e300), st.integers(0, 2**63 - 1), st.floats(1e-3, 1e15))
def test_numbers_keep_every_digit_in_a_file(tmp_path_factory, rate, seed, size):
    first = resolve("broods", parameters={"fecundity": rate}, seed=str(seed), size=size)
    path = tmp_path_factory.getbasetemp() / "digits.toml"
    path.write_text(first.toml())
    again = resolve(path)
    assert (again.parameters["fecundity"], again.seed, again.size) == (rate, seed, size)


def test_equilibrium_ages_are_found_once_for_all_sizes_and_seeds():
    one = resolve("age-structure", ages={"prey": "Equilibrium"})
    weights = one.setup().ages[0]
    assert weights[0] > 2 * weights[-1] and one.outline().ages[0].tolist() == [1]
    assert resolve(one, size=7, seed=3).setup() is one.setup()


def test_a_seed_is_drawn_when_none_is_given():
    assert len({resolve(pond.model).seed for _ in range(3)}) == 3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"scenario": "clsoed"}, "Did you mean 'closed'"),
        ({"replicate": 3}, "Did you mean 'replicates'"),
        ({"birth": 3}, "in parameters={...}"),
        ({"parameters": {"brith": 1}}, "Did you mean 'birth'"),
        ({"parameters": {"size": 1}}, "is a setting"),
        ({"parameters": {"birth": -1}}, "birth = -1: must be at least 0"),
        ({"parameters": {"birth": 1, "Birth": 2}}, "given twice"),
        ({"parameters": 3}, "must be a table"),
        ({"initial": {"birth": 1}}, "Unknown initial density 'birth'"),
        ({"engine": "exakt"}, "Did you mean 'exact'"),
        ({"replicates": 0}, "replicates = 0: must be a whole number from 1"),
        ({"replicates": 2.5}, "whole number"),
        ({"replicates": True}, "must be a number"),
        ({"replicates": "inf"}, "whole number"),
        ({"seed": -1}, "from 0"),
        ({"seed": "autumn"}, "seed = 'autumn': must be a number"),
        ({"size": 0}, "above 0"),
        ({"size": 1e16}, "at most 1e+15"),
        ({"until": "nan"}, "must be a number"),
        ({"record_every": 1e-9}, "Use 1e-06 or more"),
        ({"record": "lief"}, "Did you mean 'life'"),
        ({"tolerance": 0.1}, "only for the engine 'leap'"),
        ({"age_bins": 5}, "no species with continuous age"),
    ],
)
def test_a_bad_setting_is_named_with_its_remedy(settings, message):
    with pytest.raises(abm.InputError, match=re.escape(message)):
        resolve(pond.model, **settings)


def test_a_python_file_is_found_from_the_file_that_names_it(tmp_path):
    (tmp_path / "models").mkdir()
    (tmp_path / "models" / "new.py").write_text(POND_FILE.read_text(), encoding="utf-16")
    (tmp_path / "e.toml").write_text(r'model = "models\new.py:closed"')
    assert resolve(tmp_path / "e.toml").name == "pond:closed"


def test_a_python_file_may_import_its_neighbours_and_built_in_models(tmp_path):
    (tmp_path / "neighbour_of_mine.py").write_text(POND_FILE.read_text())
    source = "from abm.models.broods.rules import model\nfrom neighbour_of_mine import model as m"
    (tmp_path / "mine.py").write_text(source)
    assert abm.load_model(tmp_path / "mine.py").name == "pond"


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("x = 1", "defines no model"),
        ("x = 1\ny = 1 / 0", "line 2: ZeroDivisionError"),
        ("x = 1\n\ndef (", "line 3: SyntaxError"),
        ("raise SystemExit(0)", "line 1: SystemExit"),
        (POND_FILE.read_text().replace("p.death", "p.deaht"), "Did you mean 'death'"),
        (
            POND_FILE.read_text().replace("model =", "a =")
            + "import dataclasses\nb = dataclasses.replace(a)",
            "several models (a, b)",
        ),
    ],
)
def test_a_faulty_python_file_is_bad_input(source, message, tmp_path):
    (tmp_path / "m.py").write_text(source)
    with pytest.raises(abm.InputError, match=re.escape(message)):
        resolve(tmp_path / "m.py")


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    (tmp_path / "night.toml").touch()
    with pytest.raises(abm.InputError, match="Did you mean 'night"):
        resolve(tmp_path / "nihgt.toml")


def test_every_listed_name_can_be_run():
    listed = abm.list_models()
    assert set(listed["model"]) == set(NAMES)
    with pytest.warns(UserWarning, match="A model has all its scenarios"):
        assert all(abm.load_model(row.name).name == row.model for row in listed.itertuples())
