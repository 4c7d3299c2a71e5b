"""A missing extra names a command that works, wherever the project was installed from."""

import re
import tomllib
from pathlib import Path

import pytest

import abm
from abm import extras

ROOT = Path(__file__).parent.parent


def said():
    with pytest.raises(abm.InputError) as refusal:
        extras.need("view", "The view", "json", "a_package_that_is_not_installed")
    return str(refusal.value)


def test_in_a_checkout_it_names_the_checkout():
    extras.need("view", "The view", "json")
    assert said().endswith(f'pip install -e "{ROOT}[view]"')


@pytest.mark.parametrize(
    ("origin", "command"),
    [
        ({}, '".[view]", in a clone of the project'),
        ({"url": "file:///a/b.whl"}, '"predprey-abm[view] @ file:///a/b.whl"'),
        (
            {"url": "file:///a", "vcs_info": {"vcs": "git", "commit_id": "12ab"}},
            '"predprey-abm[view] @ git+file:///a@12ab"',
        ),
    ],
)
def test_elsewhere_it_names_what_was_installed(origin, command, monkeypatch, tmp_path):
    monkeypatch.setattr(extras, "_CHECKOUT", tmp_path)
    monkeypatch.setattr(extras, "_origin", lambda: origin)
    assert said().endswith(f"pip install {command}")


def test_each_extra_that_is_asked_for_exists_and_is_in_the_readme():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "abm").rglob("*.py"))
    asked = set(re.findall(r'\bneed\(\s*"(\w+)"', source))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert asked == set(project["optional-dependencies"]) - {"benchmark", "docs", "test"}
    assert all(f"`{extra}`" in (ROOT / "README.md").read_text("utf-8") for extra in asked)
