"""Lists what a program can use of `abm`: names, arguments, members of results, and options.

`python -P tests/surface.py > tests/surface.json` lists the installed version. Do that at a release,
and never to make the test pass: what has been released is promised for good.
"""

import inspect
import json
import re
import sys
import tempfile
import warnings
from importlib import import_module
from pathlib import Path

import pandas as pd
import typer

import abm
from abm.cli import app

OPERATORS = "add sub mul truediv pow neg abs lt le gt ge and or invert call getitem iter len"
_SPECIAL = {f"__{side}{name}__" for name in OPERATORS.split() for side in ("", "r")}
_HOMONYMS = {  # machinery whose names the manual uses for other things
    "a formula": {"leaves"},
    "a rule": {"formulas", "kind"},
    "what mesa_model gives": {"population", "system", "years"},
}


def arguments(function):
    """A line for each: its name, how it can be given, and its default."""
    lines = []
    for parameter in inspect.signature(function).parameters.values():
        default, line = parameter.default, f"{parameter.name} {parameter.kind.name.lower()}"
        if default is not parameter.empty:
            plain = isinstance(default, str | int | float | tuple | None)
            line += f" = {default!r}" if plain else " = ..."
        lines.append(line)
    return lines


def _entry(value):
    return arguments(value) if inspect.isroutine(value) else None


def _members(thing, inherited=()):
    """Each public member of an object, with the arguments of a method or the columns of a table."""
    found = {}
    for name in sorted(set(dir(thing)) - set(inherited)):
        if name in _SPECIAL and getattr(type(thing), name) is not getattr(object, name, None):
            found[name] = None
        elif not name.startswith("_") and hasattr(thing, name):
            value = getattr(thing, name)
            found[name] = _columns(value) if isinstance(value, pd.DataFrame) else _entry(value)
    return found


def _columns(table):
    return {"columns": list(map(str, table.columns))}


def _module(module, names):
    found = {}
    for name in sorted(names):
        value = getattr(module, name)
        made = inspect.isclass(value) and not issubclass(value, BaseException)
        handed_out = module.__name__ == "abm.hints" or name in ("Result", "Verdict")
        found[name] = arguments(value) if made and not handed_out else _entry(value)
    return found


def _own_names(module):
    """Those that the module's own text defines."""
    text = Path(module.__file__).read_text(encoding="utf-8")
    pattern = r"^(?:def |class )([A-Za-z]\w*)|^([A-Za-z][\w, ]*?)(?::.*?)? = "
    defined = re.findall(pattern, text, re.M)
    return {name for found in defined for name in re.findall(r"\w+", " ".join(found))}


def modules():
    found = {
        name: _module(import_module(name), import_module(name).__all__)
        for name in ("abm", "abm.hints", "abm.plots")
    }
    for path in sorted(Path(abm.__file__).parent.glob("models/*/*.py")):
        if path.stem in ("rules", "theory"):
            module = import_module(f"abm.models.{path.parent.name}.{path.stem}")
            found[module.__name__] = _module(module, _own_names(module))
            for name in sorted(_own_names(module)):
                if inspect.isclass(kind := getattr(module, name)):
                    members = set(dir(kind)) - set(dir(tuple))
                    found[f"{module.__name__}.{name}"] = {
                        member: _entry(getattr(kind, member))
                        for member in sorted(members)
                        if not member.startswith("_")
                    }
    found["built-in models"] = dict.fromkeys(abm.list_models()["name"])
    for name in abm.list_models()["model"].unique():
        found[f"parameters of {name}"] = dict.fromkeys(abm.load_model(name).parameters)
    return found


def language():
    """The words of a model, and what they hand back."""
    p, fish = abm.Parameters(birth=0.5), abm.Species("fish", states=["fed", "hungry"])
    things = {
        "parameters": p,
        "formula": p.birth * fish.density,
        "species": fish,
        "group": fish.fed,
        "rule": fish.at_rate(p.birth),
        "model": abm.load_model("broods"),
    }
    return {f"a {name}": _members(thing) for name, thing in things.items()}


def results(pond):
    import mesa

    small = {"seed": 1, "workers": 1}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        result = abm.run(pond, replicates=30, out=folder, report=False, **small)
        things = {
            "run": result,
            "point": result.point(),
            "experiment": result.experiment,
            "verdict": abm.verdict(result),
            "extinction": abm.extinction(result),
            "converge": abm.converge(pond, [10, 100], replicates=30, **small),
            "compare": abm.compare(result.agents, pond, **small),
            "sensitivity": abm.sensitivity(pond, {"birth": (0, 1)}, samples=8, **small),
            "dynamics": abm.dynamics(pond),
            "estimate": abm.estimate(pond, **small),
        }
        found = {f"what {name} gives": _members(thing) for name, thing in things.items()}
        found["what batches gives"] = _members(next(result.point().batches()), dir(tuple))
    found["what mesa_model gives"] = _members(abm.mesa_model(pond), dir(mesa.Model()))
    found["tables"] = {
        "history": _columns(abm.history(pond, seed=1, engine="mesa")),
        "limit": _columns(abm.limit(pond)),
        "list_models": _columns(abm.list_models()),
    }
    return found


def commands():
    top, found = typer.main.get_command(app), {}
    for name, command in {"": top, **top.commands}.items():
        places = [one for one in command.params if one.param_type_name == "argument"]
        found[f"abm {name}".strip() + " (command)"] = {
            flag if one not in places else f"argument {places.index(one) + 1}": {
                "required": one.required,
                "takes a value": not getattr(one, "is_flag", False),
                "repeats": bool(one.multiple),
            }
            for one in command.params
            for flag in one.opts
        }
    return found


def surface(pond):
    return modules() | language() | results(pond) | commands()


def promised(listing):
    """Without the machinery of a model's parts and of Mesa agents: what the manual never names."""
    pages = (Path(abm.__file__).parents[1] / "docs").glob("*.md")
    manual = "".join(page.read_text(encoding="utf-8") for page in pages)
    named = _SPECIAL | set(re.findall(r"[.`](\w+)", manual))
    return {
        owner: {
            name: entry
            for name, entry in names.items()
            if name in named - _HOMONYMS.get(owner, set())
        }
        if owner.startswith("a ") or "mesa_model" in owner
        else names
        for owner, names in listing.items()
    }


def as_text(listing):
    """JSON, with a line for each name."""
    blocks = []
    for owner, names in listing.items():
        lines = ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in names.items())
        blocks.append(f"{json.dumps(owner)}: {{\n{lines}\n}}")
    return "{\n" + ",\n".join(blocks) + "\n}\n"


if __name__ == "__main__":
    pond = abm.load_model(Path(__file__).parent / "experiments" / "pond.py")
    sys.stdout.write(as_text(promised(surface(pond))))
