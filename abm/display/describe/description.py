"""`abm describe`: a model's rules in words, its parameters and its derived equations."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, Unpack

from abm import cards
from abm.display.describe import sections as describe_sections
from abm.display.describe.formats import (
    Heading,
    Passage,
    as_html,
    as_latex,
    as_markdown,
    as_text,
    latex_document,
)
from abm.display.describe.odd import odd
from abm.errors import InputError, suggest
from abm.experiments.settings.experiment import resolve
from abm.experiments.settings.keywords import DescribeSettings, Source, ignore, takes
from abm.rules.system.setup import Setup

_WRITERS = {"text": as_text, "markdown": as_markdown, "latex": as_latex, "odd": as_markdown}
FORMATS = tuple(_WRITERS)
SECTIONS = tuple(describe_sections.SECTIONS)


class Description(str):
    """Text, which a notebook typesets. Markdown and LaTeX are shown as they are, to be copied."""

    passages: Sequence[Passage] = ()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str | None:
        sections: list[tuple[str, list[cards.Html]]] = [("", [])]
        for passage in self.passages:
            if isinstance(passage, Heading) and passage.level == 2:
                sections.append((passage.text, []))
            else:
                sections[-1][1].append(as_html(passage))
        (_, start), *rest = sections
        folds = (cards.folded(name, *parts, opened=name == rest[-1][0]) for name, parts in rest)
        return cards.card("", *start, *folds) if self.passages else None


def _whole(name: str, setup: Setup) -> Iterator[Passage]:
    model = setup.model
    yield Heading(name, 1)
    yield from (f"{text.rstrip('.')}." for text in (model.about, model.citation) if text)
    if model.time_unit:
        yield f"Time is in {model.time_unit}."
    for key, (title, section) in describe_sections.SECTIONS.items():
        if key != "scenarios" or model.scenarios:
            yield Heading(title)
            yield from section(setup)


def _chosen(what: str, given: str, choices: tuple[str, ...]) -> str:
    if (choice := str(given).strip().lower()) not in choices:
        raise InputError(f"Unknown {what} '{given}'. {suggest(choice, choices)}")
    return choice


@takes(DescribeSettings)
def describe(
    experiment: Source,
    *,
    format: str = "text",
    section: str | None = None,
    **settings: Unpack[DescribeSettings],
) -> str:
    """The rules in words, the parameters, and the equations of the limit.

    Args:
        experiment: A model, "model", "model:scenario", or the path of a .py or .toml file.
            Of a sweep, the first point is described.
        format: "text", "markdown", "latex" (a whole document), or "odd": the sections of an ODD
            description that follow from the rules, in Markdown.
        section: Only "rules", "parameters", "initial", "scenarios" or "equations", with no
            heading, to paste into a document of your own.

    Example:
        >>> "fecundity" in abm.describe("broods", section="parameters")
        True
    """
    format = _chosen("format", format, FORMATS)
    section = section and _chosen("section", section, SECTIONS)
    if section and format == "odd":
        raise InputError("An ODD description has sections of its own. Leave out the section.")
    resolved = resolve(experiment, **settings).at(0)
    if format != "odd":
        ignore(settings, ["size", "until", "record_every", "replicates"], "except in format odd")
    setup = resolved.setup()
    if section:
        passages = describe_sections.SECTIONS[section][1](setup)
    else:
        passages = odd(resolved, setup) if format == "odd" else _whole(resolved.name, setup)
    listed = list(passages)
    body = "\n\n".join(map(_WRITERS[format], listed))
    found = Description(latex_document(body) if format == "latex" and not section else body)
    found.passages = listed if format == "text" else ()
    return found
