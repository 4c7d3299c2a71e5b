"""The layering and the public surface that docs/architecture.md and docs/api.md describe."""

import ast
import subprocess
import sys
from itertools import chain
from pathlib import Path

import pytest

import abm
from abm.models import NAMES

ROOT = Path(__file__).parent.parent
BELOW = {"data": set(), "rules": {"data"}, "engines": {"rules"}, "limits": {"rules"}}
BELOW["experiments"] = {"data", "rules", "models", "engines", "limits"}
BELOW["validation"] = {"experiments", *BELOW["experiments"]}
BELOW["display"] = {"validation", *BELOW["validation"]}


def _nodes(layer):
    for path in (ROOT / "abm" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            yield path.name, node


@pytest.mark.parametrize("layer", BELOW)
def test_imports_run_one_way(layer):
    allowed = {layer, "errors", "compiled", *BELOW[layer]}
    imported = {
        (name, node.module.split(".")[1])
        for name, node in _nodes(layer)
        if isinstance(node, ast.ImportFrom) and node.module.startswith("abm.")
    }
    assert imported
    assert not {(name, used) for name, used in imported if used not in allowed}


@pytest.mark.parametrize("layer", ["engines", "limits", "validation", "display"])
def test_no_layer_knows_a_model_by_name(layer):
    texts = {(name, node.value) for name, node in _nodes(layer) if isinstance(node, ast.Constant)}
    names = set(NAMES) - {"broods"}  # which is also a word for what any model may have
    assert not {(name, text) for name, text in texts if text in names}


def test_every_public_name_loads_and_is_in_the_manual():
    manual = "".join(
        (ROOT / "docs" / page).read_text("utf-8") for page in ("api.md", "language.md")
    )
    assert sorted(abm.__all__) == sorted(["plots", *chain(*abm._HOMES.values())])
    for name in abm.__all__:
        assert getattr(abm, name).__doc__
        assert name in manual


def test_importing_the_command_loads_nothing_slow():
    program = "import sys, abm.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"mesa", "sympy", "numba", "matplotlib", "pandas", "scipy"} & set(loaded)
