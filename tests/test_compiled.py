"""The kernel cache, seen from fresh processes."""

import os
import subprocess
import sys

import pytest

from abm.compiled import inline

_PROGRAM = """
import sys
from abm.compiled import load
f = load(f"@kernel\\ndef f(x):\\n    return x * {sys.argv[1]}\\n").f
print(f(2), len(f.stats.cache_hits))
"""


def _start(cache, factor=3, program=_PROGRAM, **env):
    env = os.environ | {"ABM_CACHE": str(cache)} | env
    command = [sys.executable, "-c", program, str(factor)]
    return subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True)


def _answer(process):
    return process.communicate()[0].split()


def test_a_cache_is_shared_never_stale_and_survives_damage(tmp_path):
    together = [_start(tmp_path), _start(tmp_path)]
    assert [_answer(process)[0] for process in together] == ["6", "6"]
    assert _answer(_start(tmp_path)) == ["6", "1"]
    for file in tmp_path.iterdir():
        content = file.read_bytes()
        file.write_bytes(content[: len(content) // 2] + bytes(len(content) // 2))
    assert _answer(_start(tmp_path)) == ["6", "0"]
    assert _answer(_start(tmp_path, factor=4)) == ["8", "0"]


def test_a_cache_that_cannot_be_written_costs_only_time(tmp_path):
    (tmp_path / "file").touch()
    assert _answer(_start(tmp_path / "file" / "cache")) == ["6", "0"]


def test_editing_a_kernel_recompiles_those_that_call_it(tmp_path):
    program = """
from abm.compiled import load
print(load("from part import g\\n@kernel\\ndef f(x):\\n    return g(x)\\n").f(2))
"""
    for factor in (3, 50):
        source = f"from abm.compiled import inline\n@inline\ndef g(x):\n    return x * {factor}\n"
        (tmp_path / "part.py").write_text(source)
        process = _start(tmp_path / "cache", program=program, PYTHONPATH=str(tmp_path))
        assert _answer(process) == [str(2 * factor)]


def test_python_cannot_call_an_inner_kernel():
    with pytest.raises(TypeError, match="Only a kernel"):
        inline(lambda: 1)()
