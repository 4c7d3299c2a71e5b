"""The calls that join the layers: run an experiment, judge it, and write its report.

`experiment` is a `Model`, a name such as "broods" or "broods:chaos", a .py or .toml file, a result
folder, or a result. `settings` are the keys of an experiment file, and override it.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from abm.errors import RunError
from abm.experiments.results.result import Result
from abm.experiments.results.running import execute
from abm.experiments.settings.experiment import resolve
from abm.experiments.settings.readers import about, read_positive
from abm.experiments.storage.folder import empty_folder, locked

if TYPE_CHECKING:
    import pandas as pd

    from abm.experiments.results.sensitivity import Outputs, Sensitivity
    from abm.validation.convergence import Convergence
    from abm.validation.outside.comparison import Comparison

Folder = str | PathLike[str] | None


def run(
    experiment: Any,
    *,
    out: Folder = None,
    report: bool = True,
    workers: int | None = None,
    client: Any = None,
    progress: bool | None = None,
    **settings: Any,
) -> Result:
    """Run the replicates of an experiment, beside its limit.

    Args:
        out: A folder for the result. If it holds the same experiment, the run continues there.
            With none, the result stays in memory and nothing is written.
        report: Whether `out` gets the verdict and report.html too.
        workers: How many cores to use. By default, all.
        client: A Dask client, or a scheduler's address, to run on.
        progress: Whether a long run shows a bar. By default, on a terminal or in a notebook.

    Replicates that fail give a warning, and are listed in the result's `failures`.
    """
    result = execute(
        resolve(experiment, **settings),
        out=out,
        workers=workers,
        client=client,
        progress=progress,
        then=_write_report if report and out is not None else None,
    )
    if failed := result.failure_summary():
        warnings.warn(failed, RuntimeWarning, stacklevel=2)
    return result


def _write_report(result: Result) -> None:
    from abm.display.report.writing import report

    report(result)


def limit(experiment: Any, *, workers: int | None = None, **settings: Any) -> pd.DataFrame:
    """The deterministic limit, as size × density. With `size=1` that is the densities."""
    resolved = resolve(experiment, **settings)
    result = execute(resolved, tables=["limit"], workers=workers, progress=None)
    if failed := result.failure_summary():
        raise RunError(failed)
    return result.limit


def converge(
    experiment: Any,
    sizes: Sequence[float],
    *,
    within: float = 0.05,
    out: Folder = None,
    workers: int | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> Convergence:
    """How the gap between runs and limit falls with size, and from where it is `within`."""
    from abm.validation import convergence

    resolved, folder = resolve(experiment, **settings), _unused(out)
    with about("within", within):
        within = read_positive(within)
    found = convergence.converge(resolved, sizes, within=within, workers=workers, progress=progress)
    if folder is not None:
        from abm.display.report.writing import report_convergence

        with locked(folder):
            found.save(empty_folder(folder))
            report_convergence(found, folder)
    return found


def compare(
    data: Any,
    experiment: Any,
    *,
    columns: Mapping[str, str] | None = None,
    densities: bool = False,
    decimal: str | None = None,
    out: Folder = None,
    workers: int | None = None,
    **settings: Any,
) -> Comparison:
    """The verdict on runs that another simulator made. `data` is a file or a DataFrame.

    Args:
        columns: From the data's column names to the model's.
        densities: Whether the data are densities, and not counts.
        decimal: "." or ",", where the file leaves it in doubt.
    """
    from abm.validation.outside import comparison

    resolved, folder = resolve(experiment, **settings), _unused(out)
    found = comparison.compare(
        data, resolved, columns=columns, densities=densities, decimal=decimal, workers=workers
    )
    if folder is not None:
        from abm.display.report.writing import report_comparison

        with locked(folder):
            found.save(empty_folder(folder))
            report_comparison(found, folder)
    return found


def sensitivity(
    experiment: Any,
    ranges: Mapping[str, Any] | None = None,
    *,
    outputs: Outputs = None,
    agents: bool = True,
    out: Folder = None,
    report: bool = True,
    workers: int | None = None,
    client: Any = None,
    progress: bool | None = None,
    **settings: Any,
) -> Sensitivity:
    """Sobol indices for the limit and for the agents. It runs, and continues, as a sweep does.

    Args:
        ranges: (low, high) for each parameter, initial density or "size" that varies.
        outputs: Columns, each taken as its last density; or a dict of functions. A function gets
            each column's densities, by run and recorded row, and gives a number for each run.
        agents: Whether to run agents too, or only the limit.
    """
    from abm.experiments.results.sensitivity import analyse, designed, read_outputs

    resolved = designed(experiment, ranges, agents, settings)
    functions, found = read_outputs(resolved, outputs), []

    def conclude(result: Result) -> None:
        found.append(analyse(result, functions, agents))
        if result.folder is not None:
            found[0].save(result.folder)
            if report:
                from abm.display.report.writing import report_sensitivity

                report_sensitivity(found[0], result.folder)

    tables = ["agents", "limit"] if agents else ["limit"]
    options = {"workers": workers, "client": client, "progress": progress}
    execute(resolved, out=out, tables=tables, then=conclude, **options)
    return found[0]


def _unused(out: Folder) -> Path | None:
    return None if out is None else empty_folder(out)
