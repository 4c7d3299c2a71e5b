"""What to install for the calls that need more than the core."""

import json
from importlib.util import find_spec
from pathlib import Path

from abm.errors import InputError

_PROJECT = "predprey-abm"
_CHECKOUT = Path(__file__).parent.parent


def need(extra: str, what: str, *modules: str, otherwise: str = "") -> None:
    """Refuse `what` unless `modules`, which `extra` brings, are there."""
    if not all(map(find_spec, modules)):
        said = f"{what} needs the extra '{extra}'. {otherwise}".strip()
        raise InputError(f"{said} To install it: {_command(extra)}")


def _command(extra: str) -> str:
    """The project is not on PyPI, so this names the place that it was installed from."""
    project = _CHECKOUT / "pyproject.toml"
    if project.is_file() and f'name = "{_PROJECT}"'.encode() in project.read_bytes():
        return f'pip install -e "{_CHECKOUT}[{extra}]"'
    origin = _origin()
    if not (url := origin.get("url")):
        return f'pip install ".[{extra}]", in a clone of the project'
    if source := origin.get("vcs_info"):
        url = f"{source['vcs']}+{url}@{source['commit_id']}"
    return f'pip install "{_PROJECT}[{extra}] @ {url}"'


def _origin() -> dict:
    """What the installer noted, by PEP 610."""
    from importlib import metadata

    try:
        return dict(json.loads(metadata.distribution(_PROJECT).read_text("direct_url.json") or ""))
    except (metadata.PackageNotFoundError, ValueError):
        return {}
