"""Fill the marked parts of pages with what `abm describe` says: python docs/fill.py [PAGE]...

A part lies between `<!-- describe: MODEL SECTION -->` and `<!-- end describe -->`.
"""

import re
import sys
from collections.abc import Callable
from pathlib import Path

import abm

_PART = re.compile(r"^(<!-- describe: (\S+) (\w+) -->\n).*?^(<!-- end describe -->)", re.M | re.S)


def _markdown(experiment: str, section: str) -> str:
    return abm.describe(experiment, format="markdown", section=section)


def filled(page: str, write: Callable[[str, str], str | None] = _markdown) -> str:
    """A part for which `write` gives None stays as it is."""

    def fill(part: re.Match[str]) -> str:
        start, experiment, section, end = part.groups()
        if experiment.endswith(".py"):
            experiment = str(Path(__file__).parent.parent / experiment)
        text = write(experiment, section)
        return part[0] if text is None else f"{start}\n{text}\n\n{end}"

    return _PART.sub(fill, page)


def main() -> None:
    for path in map(Path, sys.argv[1:] or sorted(Path(__file__).parent.rglob("*.md"))):
        page = path.read_text(encoding="utf-8")
        if (fresh := filled(page)) != page:
            path.write_text(fresh, encoding="utf-8", newline="\n")
            print(f"Updated {path}")


if __name__ == "__main__":
    main()
