"""The kernel cache, seen from fresh processes."""

import copy
import os
import signal
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pytest

from abm.compiled import Bundle, inline, kernel
from tests.experiments.helpers import wait_until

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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize(
    ("command", "status"),
    [
        (["-m", "abm", "run", "age-structure", "--no-report"], 130),
        (["-m", "abm", "dynamics", "broods"], 130),
        (["-c", "import abm; abm.run('age-structure')"], -signal.SIGINT),
    ],
)
def test_ctrl_c_ends_a_cold_compile(command, status, tmp_path):
    """It never gets as far as the outer kernel, which waiting for the compiler would."""
    with subprocess.Popen(
        [sys.executable, *command],
        cwd=tmp_path,
        env=os.environ | {"ABM_CACHE": str(tmp_path / "cache"), "PYTHONPATH": os.getcwd()},
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        first = "_next_due" if "age-structure" in command[-1] + command[-2] else "_wide"
        wait_until(lambda: any(tmp_path.glob(f"cache/{first}-*")), process)
        process.send_signal(signal.SIGINT)
        said = process.communicate()[1]
    assert process.returncode == status
    assert ("Traceback" in said) == (status < 0)
    assert not any(tmp_path.glob("cache/flow-*"))


@pytest.mark.slow
def test_without_the_compiler_kernels_are_refused_and_mesa_models_run(tmp_path):
    program = """
import abm
abm.mesa_model("broods", size=5).step()
for call in (abm.run, abm.limit):
    try:
        call("attack-probability")
    except (abm.InputError, abm.RunError) as error:
        print(str(error).split()[0])
"""
    process = _start(tmp_path, program=program, NUMBA_DISABLE_JIT="1")
    assert _answer(process) == ["NUMBA_DISABLE_JIT"] * 2


@dataclass(frozen=True)
class _Pond(Bundle):
    depths: np.ndarray
    fish: np.ndarray


@inline
def _heaviest(pond):
    return max(pond.fish[0].mass, pond.fish[1].mass)


@kernel
def _sound(pond):
    pond.depths[1, 2] += pond.depths.sum() + _heaviest(pond)


def test_kernels_read_and_write_the_arrays_of_a_bundle_and_of_its_copy():
    fish = np.array([(1, 2.5), (2, 0.5)], dtype=[("tag", "i8"), ("mass", "f8")])
    pond = _Pond(np.arange(6.0).reshape(2, 3), fish)
    other = copy.deepcopy(pond)
    _sound(other)
    assert (pond.depths[1, 2], other.depths[1, 2]) == (5, 5 + 15 + 2.5)
    with pytest.raises(ValueError, match="contiguous"):
        _Pond(pond.depths.T, fish)
