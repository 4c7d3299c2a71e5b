"""The versions of the software that makes a result."""

import platform
from functools import cache
from importlib import metadata

_PACKAGES = ("abm", "mesa", "numba", "numpy", "pandas", "pyarrow", "scipy", "sympy")


@cache
def version_of(package: str) -> str:
    try:
        return metadata.version("predprey-abm" if package == "abm" else package)
    except metadata.PackageNotFoundError:
        return "unknown"


def versions() -> dict[str, str]:
    return {name: version_of(name) for name in _PACKAGES} | {"python": platform.python_version()}
