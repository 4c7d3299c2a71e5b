"""The calls that join the layers: run an experiment, judge it, and write its report.

`experiment` is a `Model`, a name such as "broods" or "broods:chaos", a .py or .toml file, a result
folder, or a result. `settings` are the keys of an experiment file, and override it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Unpack

from abm.errors import RunError
from abm.experiments.files.writing import locked
from abm.experiments.results.result import Result
from abm.experiments.results.running import execute, warn_of_failures
from abm.experiments.settings.experiment import resolve
from abm.experiments.settings.keywords import (
    CompareSettings,
    ConvergeSettings,
    FitSettings,
    LimitSettings,
    RunSettings,
    SensitivitySettings,
    Source,
    for_tables,
    ignore,
    takes,
)
from abm.experiments.settings.readers import about, read_flag, read_positive
from abm.experiments.storage.folder import empty_folder

if TYPE_CHECKING:
    import pandas as pd

    from abm.experiments.results.sensitivity import Outputs, Sensitivity
    from abm.fitting.likelihood import Likelihood
    from abm.fitting.result import Fit, Fits
    from abm.validation.convergence import Convergence
    from abm.validation.outside.comparison import Comparison

Folder = str | PathLike[str] | None
Method = Literal["auto", "exact", "particles", "noise", "limit"]


@takes(RunSettings)
def run(
    experiment: Source,
    *,
    out: Folder = None,
    report: bool = True,
    workers: int | None = None,
    client: Any = None,
    progress: bool | None = None,
    **settings: Unpack[RunSettings],
) -> Result:
    """Run the replicates of an experiment, beside its limit.

    Args:
        experiment: A `Model`, a name such as "broods:chaos", a .py or .toml file, a result folder,
            or a result.
        out: A folder for the result. If it holds the same experiment, the run continues there.
            With none, the result stays in memory and nothing is written.
        report: Whether `out` gets the verdict and report.html too.
        workers: How many cores to use. By default, all.
        client: A Dask client, or a scheduler's address, to run on.
        progress: Whether a long run shows a bar. By default, on a terminal or in a notebook.

    Returns:
        The tables. Replicates or a limit that fail give a warning, and are listed in `failures`.

    Example:
        >>> result = abm.run("attack-probability", size=50, replicates=20, seed=1, until=5)
        >>> result.agents["replicate"].nunique()
        20
    """
    reported = read_flag("report", report) and out is not None
    result = execute(
        for_tables(experiment, settings),
        out=out,
        workers=workers,
        client=client,
        progress=progress,
        then=_write_report if reported else None,
    )
    warn_of_failures(result)
    return result


def _write_report(result: Result) -> None:
    from abm.display.report.writing import report

    report(result)


@takes(LimitSettings)
def limit(
    experiment: Source, *, workers: int | None = None, **settings: Unpack[LimitSettings]
) -> pd.DataFrame:
    """The deterministic limit, as size × density. With `size=1` that is the densities.

    Example:
        >>> abm.limit("attack-probability", size=1, until=2, record_every=1)["time"].tolist()
        [0.0, 1.0, 2.0]
    """
    resolved = for_tables(experiment, settings)
    if not resolved.points.sampled:
        ignore(settings, ["seed"], "on a limit, unless a sweep draws its points")
    result = execute(resolved, tables=["limit"], workers=workers, progress=None)
    result._reader.know_limit(quietly=True)
    if failed := result.failure_summary() or result._reader.why_no_limit(result._chosen):
        raise RunError(failed)
    return result.limit


@takes(ConvergeSettings, streams="independent")
def converge(
    experiment: Source,
    sizes: Sequence[float],
    *,
    within: float = 0.05,
    out: Folder = None,
    workers: int | None = None,
    progress: bool | None = None,
    **settings: Unpack[ConvergeSettings],
) -> Convergence:
    """How the gap between runs and limit falls with size, and from where it is `within`.

    Example:
        >>> found = abm.converge("attack-probability", [100, 1000, 10_000], until=2, seed=1)
        >>> round(found.slope, 1)
        -0.5
    """
    from abm.validation import convergence

    resolved, folder = for_tables(experiment, settings), _unused(out)
    with about("within", within):
        within = read_positive(within)
    found = convergence.converge(resolved, sizes, within=within, workers=workers, progress=progress)
    if folder is not None:
        from abm.display.report.writing import report_convergence

        with locked(folder):
            found.save(folder)
            report_convergence(found, folder)
    return found


@takes(CompareSettings)
def compare(
    data: Any,
    experiment: Source,
    *,
    columns: Mapping[str, str] | None = None,
    densities: bool = False,
    decimal: str | None = None,
    sheet: str | int | None = None,
    where: Mapping[str, Any] | None = None,
    shift: float | None = None,
    out: Folder = None,
    workers: int | None = None,
    **settings: Unpack[CompareSettings],
) -> Comparison:
    """The verdict on runs that another simulator made. `data` is a file, folder or DataFrame.

    Args:
        columns: From the data's column names to the model's.
        densities: Whether the data are densities, and not counts.
        decimal: "." or ",", where the file leaves it in doubt.
        sheet: Of a workbook: a name, a number from 1, or "*" for all.
        where: Only the rows in which these columns have these values, such as one point of a sweep.
        shift: Added to every time: -1 where each record was taken before its step.

    Example:
        >>> theirs = abm.run("attack-probability", size=1000, until=2, seed=1).agents
        >>> abm.compare(theirs, "attack-probability", size=1000).verdict.verdict
        'agrees'
    """
    from abm.validation.outside import comparison

    resolved, folder = resolve(experiment, **settings), _unused(out)
    found = comparison.compare(
        data,
        resolved,
        columns=columns,
        densities=read_flag("densities", densities),
        decimal=decimal,
        sheet=sheet,
        where=where,
        shift=shift,
        workers=workers,
    )
    if folder is not None:
        from abm.display.report.writing import report_comparison

        with locked(folder):
            found.save(folder)
            report_comparison(found, folder)
    return found


@takes(FitSettings)
def fit(
    data: Any,
    experiment: Source,
    free: Sequence[str] | Mapping[str, tuple[float, float] | None],
    *,
    observe: Mapping[str, Any] | None = None,
    columns: Mapping[str, str] | None = None,
    by: str | Sequence[str] | None = None,
    method: Method = "auto",
    priors: Mapping[str, Any] | None = None,
    particles: int | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    where: Mapping[str, Any] | None = None,
    shift: float | None = None,
    out: Folder = None,
    report: bool = True,
    workers: int | None = None,
    progress: bool | None = None,
    **settings: Unpack[FitSettings],
) -> Fit | Fits:
    """Estimate parameters from data, with profile intervals and a check of the fit.

    Data are read as `compare` reads them. Ctrl-C ends the fit with the best so far.

    Args:
        free: Parameters and starting densities (`initial.NAME`); or a range for each.
        observe: By column of the data, its law, such as "Poisson(0.5 * new(kills))". Names are the
            runs' columns, or parameters. A column that matches a count and has no law is exact.
        columns: From the data's column names to ours. One that is mapped to a parameter, to
            "size", or to `initial.NAME` in individuals, gives each replicate its own.
        by: A column, each of whose groups is fitted apart.
        method: The master equation, a particle filter, a Kalman filter on the linear noise, or
            the limit alone. By default the one that suits, and the result says why.
        priors: A law for each free value, such as "LogNormal(1, 0.5)", for a posterior.
        particles: How many, in place of the number that it would choose.

    Returns:
        A `Fit`, which is an experiment too. With `by`, a mapping from each group to its `Fit`.

    Example:
        >>> runs = abm.run("attack-probability", size=1000, until=2, record_every=1, seed=1).agents
        >>> found = abm.fit(runs[:12], "attack-probability", ["mimic_growth"], size=1000)
        >>> found.method, bool(found.estimates.low.iloc[0] < 1 < found.estimates.high.iloc[0])
        ('noise', True)
    """
    from abm.experiments.execution.workers import read_workers
    from abm.fitting import fit as fitting
    from abm.fitting.likelihood import read_method
    from abm.fitting.posterior import read_priors
    from abm.fitting.request import read_request
    from abm.fitting.saving import save

    (name, particles), cores = read_method(method, particles), read_workers(workers)
    folder, report = _unused(out), read_flag("report", report)
    options = {"observe": observe, "columns": columns, "by": by, "where": where, "shift": shift}
    unknowns = () if free is None else free
    request = read_request(
        data, experiment, unknowns, settings, **options, decimal=decimal, sheet=sheet
    )
    laws = () if priors is None else read_priors(priors, request.free)
    found = fitting.fit(
        request, name, particles=particles, priors=laws, workers=cores, progress=progress
    )
    if folder is not None:
        with locked(folder):
            save(found, folder)
            if report:
                from abm.display.report.fits import report_fit

                report_fit(found, folder)
    return found


@takes(FitSettings)
def likelihood(
    data: Any,
    experiment: Source,
    *,
    observe: Mapping[str, Any] | None = None,
    columns: Mapping[str, str] | None = None,
    method: Method = "auto",
    particles: int | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    where: Mapping[str, Any] | None = None,
    shift: float | None = None,
    workers: int | None = None,
    **settings: Unpack[FitSettings],
) -> Likelihood:
    """The log-likelihood of data at the experiment's values. The arguments are those of `fit`.

    Returns:
        Its `value`, with all constants included, its Monte Carlo `error`, and the `method`.

    Example:
        >>> import pandas as pd
        >>> fly = abm.Species("fly")
        >>> life = abm.Flow("life", [fly.at_rate(1).dies()])
        >>> model = abm.Model("one fly", species=[fly], schedule=life, initial={"fly": 1}, size=1)
        >>> round(abm.likelihood(pd.DataFrame({"time": [2], "fly": [1]}), model).value, 6)
        -2.0
    """
    from abm.experiments.execution.workers import read_workers
    from abm.fitting import likelihood as found
    from abm.fitting.request import read_request

    (name, particles), cores = found.read_method(method, particles), read_workers(workers)
    options = {"observe": observe, "columns": columns, "where": where, "shift": shift}
    request = read_request(
        data, experiment, None, settings, **options, decimal=decimal, sheet=sheet
    )
    return found.likelihood(request.problem(), name, particles, cores)


@takes(SensitivitySettings, design="saltelli", streams="independent")
def sensitivity(
    experiment: Source,
    ranges: Mapping[str, Any] | None = None,
    *,
    outputs: Outputs = None,
    agents: bool = True,
    out: Folder = None,
    report: bool = True,
    workers: int | None = None,
    client: Any = None,
    progress: bool | None = None,
    **settings: Unpack[SensitivitySettings],
) -> Sensitivity:
    """Sobol indices for the limit and for the agents. It runs, and continues, as a sweep does.

    Args:
        ranges: (low, high) for each parameter, initial density or "size" that varies.
        outputs: Columns, each taken as its last density; or a dict of functions. A function gets
            each column's densities, by run and recorded row, and gives a number for each run.
            "places.hare" has a further axis for the places, and "traits.moth.look" for the bins.
        agents: Whether to run agents too, or only the limit.

    Example:
        >>> ranges = {"defended_catch": (0.5, 2), "mimic_catch": (0.4, 1)}
        >>> found = abm.sensitivity("attack-probability", ranges, agents=False, samples=8)
        >>> sorted(set(found.indices["parameter"]))
        ['defended_catch', 'mimic_catch']
    """
    from abm.experiments.results.sensitivity import analyse, designed, read_outputs

    agents, report = read_flag("agents", agents), read_flag("report", report)
    if out is None:
        ignore(settings, ["within", "age_bins"], "on the indices, and no tables are kept")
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
