"""The built-in models. Each folder holds rules, scenarios and its paper's own equations."""

from importlib import import_module

from abm.errors import InputError, suggest
from abm.rules.model.definition import Model

NAMES = (
    "search-image",
    "broods",
    "attack-probability",
    "attack-learning",
    "age-structure",
    "community",
    "mimicry-range",
    "evolving-mimicry",
)


def built_in(name: str) -> Model:
    if name not in NAMES:
        raise InputError(f"Unknown model '{name}'. {suggest(name, NAMES)}")
    return import_module(f"abm.models.{name.replace('-', '_')}.rules").model
