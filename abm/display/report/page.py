"""The parts that a report is made of, and the writing of its files."""

from __future__ import annotations

import base64
import io
import json
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from abm.display.core.style import style
from abm.errors import RunError
from abm.experiments.files.ledger import save_files
from abm.experiments.settings.experiment import Experiment
from abm.experiments.storage.versions import versions

FORMAT = 1  # of summary.json
FIGURES = "figures"


@dataclass(frozen=True)
class PageTable:
    """Each heading may end in ">" to align its column right, or "`" to set it as code."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    marked: Sequence[bool] = ()  # the rows to draw the eye to
    note: str = ""


@dataclass(frozen=True)
class Picture:
    name: str
    caption: str
    png: bytes
    svg: bytes

    @property
    def address(self) -> str:
        return "data:image/svg+xml;base64," + base64.b64encode(self.svg).decode()


@dataclass(frozen=True)
class Items:
    heading: str
    lines: Sequence[str]


@dataclass(frozen=True)
class Code:
    text: str


@dataclass(frozen=True)
class Mathematics:
    heading: str
    lines: Sequence[tuple[str, str]]  # MathML, which is markup, and the range that it holds for


@dataclass(frozen=True)
class Folded:
    """Parts that stay out of sight until they are asked for."""

    heading: str
    parts: Sequence[Part]


Part = str | PageTable | Picture | Items | Code | Mathematics | Folded


@dataclass(frozen=True)
class Section:
    heading: str
    parts: Sequence[Part]


@dataclass
class Page:
    """All its text is plain, and is escaped when the page is written."""

    experiment: Experiment
    kind: str  # what sort of report it is, in a few words
    facts: Mapping[str, str]
    summary: dict[str, Any]  # for summary.json; its `verdict` and `reason` head the page
    warnings: list[str] = field(default_factory=list)
    notes: Sequence[str] = ()
    sections: list[Section] = field(default_factory=list)


def pictured(name: str, draw: Callable[[], Any], *more: Part) -> Section:
    """A section around one figure. A figure that cannot be computed leaves a sentence instead."""
    png, svg = io.BytesIO(), io.BytesIO()
    with style(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a browser has fonts of its own
        try:
            figure = draw()
        except RunError as error:
            heading = name.replace("-", " ").capitalize()
            return Section(heading, [f"This figure could not be drawn. {error}", *more])
        figure.savefig(png, format="png", pil_kwargs={"compress_level": 2})
        figure.savefig(svg, format="svg", metadata={"Date": None})
    picture = Picture(name, figure.caption, png.getvalue(), svg.getvalue())
    return Section(figure.heading, [picture, *more])


def _strict(value: Any) -> Any:
    """The same in what JSON allows: NaN is null, and infinity is the text "inf"."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def _pictures(sections: Iterable[Section]) -> list[Picture]:
    return [part for section in sections for part in section.parts if isinstance(part, Picture)]


def write(page: Page, folder: Path, made_with: Mapping[str, str] | None = None) -> Path:
    """Write the figures, summary.json and report.html, and give the path of the last."""
    software = dict(made_with or versions())
    summary = {"format": FORMAT, "versions": software, "experiment": page.experiment.name}
    summary |= page.summary | {"warnings": page.warnings}
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("abm.display.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["kind"] = lambda part: type(part).__name__
    html = environment.get_template("report.html").render(page=page, software=software)
    text = json.dumps(_strict(summary), indent=2, allow_nan=False, default=str) + "\n"
    files = {}
    for picture in _pictures(page.sections):
        files[f"{FIGURES}/{picture.name}.png"] = picture.png
        files[f"{FIGURES}/{picture.name}.svg"] = picture.svg
    try:
        (folder / FIGURES).mkdir(parents=True, exist_ok=True)
        save_files(folder, files | {"summary.json": text.encode(), "report.html": html.encode()})
    except OSError as error:
        raise RunError(
            f"Cannot write the report to {folder}: {error.strerror or error}. The tables are "
            f"kept. Once the folder can be written to, run: abm report {folder}"
        ) from error
    return folder / "report.html"
