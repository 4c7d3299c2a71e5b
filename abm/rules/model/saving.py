"""A model as JSON, so that result folders and workers get it whole without running any code.

The field names of the classes in `_KINDS` are the file format: renaming one needs a migration.
"""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import MISSING, fields
from typing import Any, get_args
from weakref import WeakKeyDictionary

import numpy as np

from abm.errors import InputError
from abm.rules.formula.cautions import quietly
from abm.rules.formula.expressions import Expr
from abm.rules.formula.operations import WORDS
from abm.rules.formula.table import Table
from abm.rules.language.arrays import Array
from abm.rules.language.clauses import Kind, Litter, Move, Verb
from abm.rules.language.grid import Grid
from abm.rules.language.inputs import Climate
from abm.rules.language.network import Network
from abm.rules.language.parameters import Assumption, Parameter, Parameters
from abm.rules.language.rule import Rule
from abm.rules.language.schedule import At, Flow, Pulse, Repeat
from abm.rules.language.species import Chain, Group, Species, traits_of
from abm.rules.language.traits import Trait
from abm.rules.laws.discrete import Fixed, Poisson
from abm.rules.laws.families import COUNT_LAWS, LAWS
from abm.rules.model.definition import Broods, Model, Scenario

FORMAT = 1
_KINDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Model, Scenario, Broods, Parameter, Assumption, Species, Chain, Group),
        *(Flow, Pulse, Repeat, Rule, Move, Litter),
        *(At, Table, Climate, Grid, Trait),
        *COUNT_LAWS,
        *LAWS.values(),
    )
}
_ARGUMENTS = {
    **{word: (Expr,) * row.arity for word, row in WORDS.items()},
    "number": (float,), "parameter": (str,), "across": (str, Group),
    "density": (Group,), "total": (Group, Expr), "age": (Species,), "partner_age": (Species,),
    "time": (), "environment": (Climate,), "table": (Table, Expr),
    "trait": (Species, str), "partner_trait": (Species, str), "layer": (str,),
    "nearby": (Group,), "everywhere": (Group,),
}  # fmt: skip
# Litters with these laws are written with a flag, so that old models keep their fingerprints.
_FIRST_LAWS = (Fixed, Poisson)
_fingerprints: WeakKeyDictionary[Model, str] = WeakKeyDictionary()


def _record(value: Any) -> dict[str, Any]:
    stored: dict[str, Any] = {}
    for field in fields(value):
        held = getattr(value, field.name)
        usual = (
            field.default is not MISSING and not isinstance(held, Expr) and held == field.default
        )
        if field.name == "_traits":
            stored |= {"traits": _encode(traits_of(value))} if held else {}
        elif field.compare and not usual:
            listing = isinstance(value, Model) and field.name == "species"
            stored[field.name] = list(map(_record, held)) if listing else _encode(held)
    return {"type": type(value).__name__, **stored}


def _encode(value: Any) -> Any:
    if isinstance(value, Expr):
        named = {"alias": list(value.alias)} if value.alias else {}
        return {"type": "formula", "op": value.op, "args": _encode(value.args), **named}
    if isinstance(value, Species):
        return {"type": "species", "name": value.name}
    if isinstance(value, Litter) and type(value.law) in _FIRST_LAWS:
        number = {"number": _encode(value.law.mean), "poisson": value.law.random}
        rest = {key: held for key, held in _record(value).items() if key != "law"}
        return {"type": "Litter", "group": None, **number, **rest}
    if isinstance(value, Array):
        return value  # `_written` has a choice of forms
    if isinstance(value, Network):
        parts = {"links": value.links, "layers": _encode(value.layers), "directed": value.directed}
        return {"type": "Network", "names": value.names, **parts}
    if type(value) in _KINDS.values():
        return _record(value)
    if isinstance(value, Parameters):
        return {"type": "parameters", "items": {name: _encode(value[name]) for name in value}}
    if isinstance(value, Mapping):
        return {"type": "table", "items": {key: _encode(item) for key, item in value.items()}}
    if isinstance(value, np.ndarray | np.generic):
        return _encode(value.tolist())
    if isinstance(value, list | tuple | range):
        return [_encode(item) for item in value]
    if isinstance(value, float) and math.isinf(value):
        return {"type": "infinity", "sign": int(math.copysign(1, value))}
    return value if isinstance(value, str | int | None) else float(value)


def _decode(data: Any, species: dict[str, Species]) -> Any:
    if isinstance(data, list):
        return tuple(_decode(item, species) for item in data)
    if not isinstance(data, dict):
        return data
    kind = data["type"]
    if kind in ("table", "parameters"):
        items = {key: _decode(item, species) for key, item in data["items"].items()}
        return items if kind == "table" else Parameters(**items)
    held = {key: _decode(item, species) for key, item in data.items() if key != "type"}
    if kind == "formula":
        if tuple(map(type, held["args"])) != _ARGUMENTS[held["op"]]:
            raise ValueError(f"wrong arguments for {held['op']}")
        return Expr(**held)
    if held.get("verb", "dies") not in get_args(Verb) or held.get("kind", "rate") not in get_args(
        Kind
    ):
        raise ValueError("unknown kind of rule")
    if kind == "species":
        return species[held["name"]]
    if kind == "infinity":
        return held["sign"] * math.inf
    if kind == "Litter" and "poisson" in held:
        held["law"] = _FIRST_LAWS[held.pop("poisson")](held.pop("number"))
    if kind == "array":
        return Array.unpacked(**held)
    if kind == "Network":
        return Network._saved(**held)
    if kind == "Repeat":
        return Repeat(held["times"], *held["steps"])
    made = _KINDS[kind](**held)
    if kind == "Species":
        species[made.name] = made
    return made


def _written(model: Model, form: str) -> str:
    def array(held: Array) -> dict[str, Any]:
        return {"type": "array", "shape": held.values.shape, form: getattr(held, form)}

    whole = {"format": FORMAT, "model": _record(model)}
    return json.dumps(whole, ensure_ascii=False, default=array)


def to_json(model: Model) -> str:
    return _written(model, "packed")


def outline(model: Model) -> str:
    """As `to_json`, with the digest of each layer and list of links in the place of its numbers."""
    return _written(model, "digest")


def from_json(text: str) -> Model:
    try:
        data = json.loads(text)
        if data["format"] > FORMAT:
            raise InputError(
                f"The model is saved in format {data['format']}. Upgrade abm to read it."
            )
        species: dict[str, Species] = {}
        with quietly():
            _decode(data["model"]["species"], species)
            model = _decode(data["model"], species)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"This is not a saved model, or it is damaged ({error!r}).") from None
    if not isinstance(model, Model):
        raise InputError("This is not a saved model.")
    return model


def fingerprint(model: Model) -> str:
    """The same for equal models, in any process."""
    if model not in _fingerprints:
        _fingerprints[model] = hashlib.sha256(outline(model).encode()).hexdigest()
    return _fingerprints[model]
