"""Runs an experiment, in memory or into a folder."""

from __future__ import annotations

from collections.abc import Callable, Collection
from os import PathLike
from typing import Any

from abm.errors import FailureWarning, NoteWarning, warn
from abm.experiments.execution.estimate import forewarn
from abm.experiments.execution.filling import fill
from abm.experiments.execution.survey import check_rows, survey
from abm.experiments.execution.workers import connected, read_workers
from abm.experiments.results.result import Result
from abm.experiments.settings.experiment import Experiment
from abm.experiments.settings.readers import read_flag
from abm.experiments.storage.folder import claimed, continued, read_folder
from abm.experiments.storage.parts import OWNERS, Parts
from abm.experiments.storage.stored import StoredParts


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
    cores, folder = read_workers(workers), None if out is None else read_folder(out)
    progress = None if progress is None else read_flag("progress", progress)
    tables = tables or (["agents"] if folder is None else OWNERS)
    if folder is not None:
        experiment = continued(experiment, folder)
    found = survey(experiment, agents="agents" in tables)
    check_rows(experiment, found, agents="agents" in tables, in_memory=folder is None)
    if client is not None and workers is not None:
        warn("workers has no effect on a cluster, which has its own. Leave it out.")

    def filled(experiment: Experiment, parts: Parts, client: Any) -> Result:
        fill(experiment, found, parts, tables, cores=cores, client=client, progress=progress)
        parts.close()
        result = Result(experiment, parts)
        if then:
            then(result)
        return result

    with connected(client) as client:
        if folder is None:
            return filled(experiment, Parts(experiment), client)
        if "agents" in tables:
            forewarn(experiment, found, StoredParts(experiment, folder), cores, client, progress)
        with claimed(experiment, folder) as (experiment, parts):
            return filled(experiment, parts, client)


def warn_of_failures(result: Result) -> None:
    """A limit in memory that is slow to solve is left until it is read, and warns then."""
    result._reader.try_limit()
    if failed := result._reader.failure_summary(result._chosen):
        warn(failed, FailureWarning)
    for note in result._reader.notes(result._chosen, errors=False):
        warn(note, NoteWarning)
