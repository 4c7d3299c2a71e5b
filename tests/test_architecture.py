"""What docs/architecture.md and docs/api.md describe. import-linter holds the layers."""

import ast
import subprocess
import sys
from collections import Counter
from itertools import chain
from pathlib import Path

import pytest

import abm
from abm.models import NAMES

ROOT = Path(__file__).parent.parent


def _nodes(layer):
    for path in (ROOT / "abm" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            yield path.name, node


def test_no_folder_holds_more_than_twenty_source_files():
    folders = Counter(path.parent for path in (ROOT / "abm").rglob("*.py"))
    assert len(folders) > 20 and not {folder: n for folder, n in folders.items() if n > 20}


@pytest.mark.parametrize("layer", ["engines", "limits", "validation", "fitting", "display"])
def test_no_layer_knows_a_model_by_name(layer):
    texts = {(name, node.value) for name, node in _nodes(layer) if isinstance(node, ast.Constant)}
    names = set(NAMES) - {"broods"}  # which is also a word for what any model may have
    assert not {(name, text) for name, text in texts if text in names}


def test_every_public_name_loads_and_is_in_the_manual():
    manual = "".join(
        (ROOT / "docs" / page).read_text("utf-8") for page in ("api.md", "language.md")
    )
    assert dir(abm) == sorted(["plots", *chain(*abm._HOMES.values())])
    for name in dir(abm):
        assert getattr(abm, name).__doc__
        assert name in manual


def test_a_star_import_leaves_the_standard_library_alone():
    names = {}
    exec("import time\nfrom math import *\nfrom abm import *", names)
    assert names["time"].__name__ == "time" and names["sin"](0) == 0 and names["floor"](1.5) == 1


def test_a_report_loads_no_slow_part_of_scipy_before_it_is_needed():
    program = "import sys, abm.display.report.writing; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "matplotlib" in loaded and "scipy.stats" not in loaded


def test_importing_the_command_loads_nothing_slow():
    program = "import sys, abm.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"mesa", "sympy", "numba", "matplotlib", "pandas", "scipy"} & set(loaded)
