"""The operations that the tape's kernels take from the table as they are, compiled as one."""

import inspect

from abm.compiled import load
from abm.limits.programs.tape import CODES, LIBRARY
from abm.rules.formula.operations import PRIMITIVES


def _source() -> str:
    """A function `library(op, a, b)`, with a branch for each operation."""
    imports, lines = [], ["@inline", "def library(op, a, b):"]
    for name in LIBRARY:
        row, function = PRIMITIVES[name], PRIMITIVES[name].scalar
        assert function is not None
        imports.append(f"from {function.__module__} import {function.__name__} as {name}")
        imports += [f"{name} = inline({name})"] * inspect.isfunction(function)
        lines += [
            f"    if op == {CODES[name]}:",
            f"        return {name}({', '.join('ab'[: row.arity])})",
        ]
    return "\n".join(["from abm.compiled import inline", *imports, *lines, "    return a\n"])


library = load(_source()).library
