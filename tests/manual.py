"""Reads the pages of the manual, and runs their blocks as a reader would.

A comment on the line before a block changes how it is run:

    <!-- slow -->          only in the slow suite
    <!-- needs: WHAT -->   it cannot run here, so only its syntax is checked
    <!-- file: PATH -->    it is saved as PATH; if the checkout has PATH, the two must be equal

A shell line that ends in `# exits N` must give that status.
"""

import argparse
import ast
import contextlib
import inspect
import os
import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

from markdown_it import MarkdownIt

import abm
from abm.cli import main
from abm.experiments.settings.experiment import resolve

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
_SHOWN_ONLY = ("text", "json", "latex", "math", "powershell")


@dataclass(frozen=True)
class Block:
    language: str
    code: str
    line: int
    marks: dict[str, str]


def tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8"))


def blocks(page):
    found, marks = [], {}
    for token in tokens(page):
        if token.type == "fence":
            found.append(Block(token.info.strip(), token.content, token.map[0] + 1, marks))
        stated = re.findall(r"<!-- (slow|needs|file):? *(.*?) *-->", token.content)
        marks = marks | dict(stated) if token.type == "html_block" else {}
    return found


class Reader:
    """Goes through one page, in the current directory. Its Python blocks share their names."""

    def __init__(self, page):
        self.page, self.names = page, {"__name__": "__main__"}

    def follow(self, block):
        assert block.language in ("python", "sh", "toml", *_SHOWN_ONLY), "use a known language"
        if block.language == "python":
            ast.parse(block.code)
        settings = tomllib.loads(block.code) if block.language == "toml" else {}
        commands = list(_commands(block.code)) if block.language == "sh" else []
        if "needs" in block.marks:
            return
        if path := block.marks.get("file"):
            if Path(path).exists():
                assert Path(path).read_text(encoding="utf-8") == block.code, f"differs from {path}"
            Path(path).write_text(block.code, encoding="utf-8")
        elif block.language == "python":
            with unserved():
                exec(compile("\n" * block.line + block.code, self.page, "exec"), self.names)
        if "model" in settings:
            copy = Path(path or "block.toml")
            copy.write_text(block.code, encoding="utf-8")
            resolve(copy).setup()
        for line, words, status in commands:
            assert _status(line, words) == status, f"wrong exit status from: {line}"


def _commands(code):
    for line in code.replace("\\\n", " ").splitlines():
        if words := shlex.split(line, comments=True):
            status = re.search(r"# exits (\d+)", line)
            yield line, words, int(status[1]) if status else 0


def _status(line, words):
    program = Path(words[0]).name
    if program == "python" and words[1:2] == ["-m"]:
        program, words = words[2], words[2:]
    if program in ("git", "cd", "venv", "source", "", "pip", "make", "pytest", "ruff", "mypy"):
        return _check_set_up(program, words[1:])
    in_process = program == "abm" or (program == "python" and words[1].endswith(".py"))
    if not in_process or {"|", "&&", ";", "<"} & set(words):
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        command = ["bash", "-o", "pipefail", "-c", line]
        return subprocess.run(command, env=os.environ | {"PATH": path}, timeout=900).returncode
    with contextlib.ExitStack() as stack:
        if words[-2:-1] == [">"]:
            target = stack.enter_context(Path(words[-1]).open("w", encoding="utf-8"))
            stack.enter_context(contextlib.redirect_stdout(target))
            words = words[:-2]
        try:
            with unserved():
                main(words[1:]) if program == "abm" else _run_script(words[1:])
        except SystemExit as stop:
            return stop.code or 0
    return 0


def _check_set_up(program, arguments):
    """Installing and testing are what got us here, so check only that what they name exists."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    named = [word for word in arguments if not word.startswith("-") and "=" not in word]
    if program == "make":
        targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.M)
        assert set(named) <= set(targets)
    if program == "pip":
        for extras in re.findall(r"(?:\.|predprey-abm)\[(.*?)\]", " ".join(arguments)):
            assert set(extras.split(",")) <= set(project["optional-dependencies"])
    if program in ("pytest", "ruff", "mypy"):
        assert all((ROOT / word.partition("::")[0]).exists() for word in named if "/" in word)
    return 0


def _run_script(words):
    """A study stops once it has accepted its options: tests/test_studies.py runs the rest."""
    script, parse = Path(words[0]), argparse.ArgumentParser.parse_args

    def parse_only(parser, *arguments):
        parse(parser, *arguments)
        sys.exit(0)

    stop = parse_only if script.parent.name == "analysis" else parse
    with (
        patch.object(sys, "argv", words),
        patch.object(sys, "path", [str(script.parent.resolve()), *sys.path]),
        patch.object(argparse.ArgumentParser, "parse_args", stop),
    ):
        before = set(sys.modules)
        try:
            runpy.run_path(str(script), run_name="__main__")
        finally:
            for name in set(sys.modules) - before:  # its neighbours belong to this copy
                if sys.path[0] in (getattr(sys.modules[name], "__file__", None) or ""):
                    del sys.modules[name]


def unserved():
    """`view` serves until it is stopped, so check its arguments. A browser test drives the page."""

    def view(*arguments, **options):
        from abm.display.view import view

        given = inspect.signature(view).bind(*arguments, **options)
        given.apply_defaults()
        settings = {name: options[name] for name in options.keys() - {"port", "browser"}}
        resolve(given.arguments["experiment"], **settings).setup()

    return patch.dict(vars(abm), view=view)
