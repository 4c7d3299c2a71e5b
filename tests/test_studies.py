"""Every script in analysis/ runs in its quick form, and every file in runs/ is an experiment."""

import subprocess
import sys
from pathlib import Path

import pytest

from abm.experiments.settings.experiment import resolve

ROOT = Path(__file__).parent.parent
SCRIPTS = [
    path
    for path in sorted((ROOT / "analysis").glob("*.py"))
    if '__name__ == "__main__"' in path.read_text(encoding="utf-8")
]


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_quick_study(script, tmp_path):
    command = [sys.executable, script, "--quick", "--out", tmp_path / "out"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8", timeout=900)
    assert done.returncode == 0, done.stderr
    assert done.stdout.strip()
    assert any(path.stat().st_size for path in (tmp_path / "out").rglob("*.*"))


@pytest.mark.parametrize("path", sorted((ROOT / "runs").glob("*.toml")), ids=lambda path: path.stem)
def test_experiment_file_is_valid_and_seeded(path):
    assert resolve(path).seed == resolve(path).seed
