"""Runs an experiment, in memory or into a folder."""

from __future__ import annotations

from collections.abc import Callable, Collection
from contextlib import nullcontext
from os import PathLike
from pathlib import Path
from typing import Any

from abm.experiments.execution.estimate import forewarn
from abm.experiments.execution.filling import fill
from abm.experiments.execution.survey import check_rows, survey
from abm.experiments.execution.workers import connected, read_workers
from abm.experiments.results.result import Result
from abm.experiments.settings.experiment import Experiment
from abm.experiments.storage.folder import claimed, continued
from abm.experiments.storage.parts import Parts


def execute(
    experiment: Experiment,
    *,
    out: str | PathLike[str] | None = None,
    tables: Collection[str] | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool | None = False,
    then: Callable[[Result], object] | None = None,
) -> Result:
    """Make the `tables`, "agents" and "limit", or what `out` lacks of them.

    In memory, the limit is by default left until it is asked for. `then` is called with the result
    while the folder is still locked.
    """
    cores, folder = read_workers(workers), None if out is None else Path(out).expanduser()
    tables = tables or (["agents"] if folder is None else ["agents", "limit"])
    if folder is not None:
        experiment = continued(experiment, folder)
    found, parts = survey(experiment, agents="agents" in tables), Parts(folder)
    check_rows(experiment, found, agents="agents" in tables, in_memory=folder is None)
    with connected(client) as client:
        if folder is not None and "agents" in tables:
            forewarn(experiment, found, parts, cores, client, progress)
        with claimed(experiment, folder) if folder else nullcontext(experiment) as experiment:
            fill(experiment, found, parts, tables, cores=cores, client=client, progress=progress)
            result = Result(experiment, parts)
            if then:
                then(result)
            return result
