"""Says how one experiment differs from another, in lines like those of a diff."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

from abm.experiments.settings.experiment import Experiment
from abm.experiments.settings.writing import changed_lines, setting_lines
from abm.rules.language.schedule import rules_of
from abm.rules.language.words import sentence
from abm.rules.model.definition import Model
from abm.rules.model.saving import fingerprint, to_json

_MOST_LINES = 24


def differences(old: Experiment, new: Experiment) -> list[str]:
    """Everything but the number of replicates, and the names that the settings came by."""
    lines = changed_lines(_setting_lines(old), _setting_lines(new))
    if fingerprint(old.model) != fingerprint(new.model):
        rules = changed_lines(_rule_lines(old.model), _rule_lines(new.model))
        lines += rules or changed_lines(_saved_lines(old.model), _saved_lines(new.model))
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES:] = [f"  and {len(lines) - _MOST_LINES} more"]
    return lines


def _setting_lines(experiment: Experiment) -> list[str]:
    return setting_lines(experiment.file_settings() | {"model": None, "replicates": None})


def _rule_lines(model: Model) -> list[str]:
    return [f"'{step.name}': {sentence(r, str)}" for step in model.steps for r in rules_of(step)]


def _saved_lines(model: Model) -> list[str]:
    return list(_leaves("model", json.loads(to_json(model))["model"]))


def _leaves(path: str, data: Any) -> Iterator[str]:
    if isinstance(data, list) and data:
        data = dict(enumerate(data))
    if not isinstance(data, dict):
        yield f"{path} = {data!r}"
        return
    for key, held in data.items():
        yield from _leaves(path if key == "items" else f"{path}.{key}", held)
