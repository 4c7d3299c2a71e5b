"""What a fit gives back."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from abm import cards
from abm.errors import InputError, suggest
from abm.experiments.settings.experiment import Experiment
from abm.fitting.check import Check
from abm.fitting.posterior import as_arviz, summarised
from abm.validation.statistics.findings import AGREES, DISAGREES, INCONCLUSIVE

GROUP = "group"


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A model fitted to data. It is an experiment too: `abm.run(found)` runs the fitted model.

    Attributes:
        estimates: By name: the `estimate`, its 95 % profile limits `low` and `high`, its Monte
            Carlo `error`, and a `note` if it lies on a ridge or a bound, or its interval is open.
        error: The Monte Carlo error of `log_likelihood`.
        reason: Why this `method` was used.
        check: Whether the fitted model could have produced the data.
        profiles: The `log_likelihood` at each `value` of each `name`, the others at their best.
        residuals: For each value of the data: what was `observed`, what was `predicted` from the
            records before it, and its `residual`, which is standard normal if the model is right.
        observer: The values of the parameters that only `observe` has.
        draws: From the posterior, by `chain` and `draw`, if there were priors.
        notes: What was read, and what was assumed.
        complete: False if it was interrupted, and holds the best so far.
    """

    experiment: Experiment
    estimates: pd.DataFrame
    log_likelihood: float
    error: float
    method: str
    reason: str
    check: Check
    profiles: pd.DataFrame
    residuals: pd.DataFrame
    observer: Mapping[str, float]
    observe: Mapping[str, str]
    source: str
    notes: tuple[str, ...]
    complete: bool = True
    priors: Mapping[str, str] = field(default_factory=dict)
    draws: pd.DataFrame | None = None
    options: Sequence[str] = ()  # of `abm fit`, that would ask for it again
    _simulate: Callable[[], pd.DataFrame] = pd.DataFrame

    @property
    def aic(self) -> float:
        return 2 * len(self.estimates) - 2 * self.log_likelihood

    @cached_property
    def runs(self) -> pd.DataFrame:
        """Beside each row of `residuals`, what the fitted model gives if it runs from the start.

        `low`, `median` and `high` hold 95 % of its simulated values, and `run1` … are a few.
        """
        return self._simulate()

    @cached_property
    def posterior(self) -> Any:
        """The draws as ArviZ data, or None without priors."""
        return None if self.draws is None else as_arviz(self.draws)

    @cached_property
    def diagnostics(self) -> pd.DataFrame | None:
        """By name: the posterior's mean, sd and 95 % limits, its effective sizes and `r_hat`."""
        return None if self.draws is None else summarised(self.posterior)

    def __repr__(self) -> str:
        error = f" ± {self.error:.2g}" if self.error else ""
        state = "" if self.complete else ", unfinished"
        return (
            f"Fit of {self.experiment.name} to {self.source}{state}\n"
            f"{shown(self.estimates)}\n"
            f"Log-likelihood {self.log_likelihood:.6g}{error}, AIC {self.aic:.6g}\n"
            f"Method '{self.method}'. {self.reason}\nCheck: {self.check.reason}"
        )

    def _repr_html_(self) -> str:
        notes = [f"Method '{self.method}'. {self.reason}", *self.notes]
        return _card(f"Fit of {self.experiment.name} to {self.source}", self, notes)


class Fits(Mapping[str, Fit]):
    """The `Fit` of each group, by its label, and their totals."""

    def __init__(self, groups: Mapping[str, Fit], complete: bool = True) -> None:
        self.groups = dict(groups)
        self.complete = complete and all(each.complete for each in groups.values())

    def __getitem__(self, label: Any) -> Fit:
        parts = label if isinstance(label, tuple) else (label,)
        for spelled in (str, lambda x: f"{x:g}" if isinstance(x, float) else str(x)):
            if (text := ", ".join(map(spelled, parts))) in self.groups:
                return self.groups[text]
        raise KeyError(f"There is no group '{label}'. {suggest(str(label), self.groups)}")

    def __iter__(self) -> Iterator[str]:
        return iter(self.groups)

    def __len__(self) -> int:
        return len(self.groups)

    @property
    def estimates(self) -> pd.DataFrame:
        """By group and name."""
        return pd.concat({label: each.estimates for label, each in self.items()}, names=[GROUP])

    @property
    def log_likelihood(self) -> float:
        return sum(each.log_likelihood for each in self.values())

    @property
    def error(self) -> float:
        return float(sum(each.error**2 for each in self.values()) ** 0.5)

    @property
    def aic(self) -> float:
        """To set beside that of one fit to all the groups."""
        return sum(each.aic for each in self.values())

    @property
    def method(self) -> str:
        return ", ".join(dict.fromkeys(each.method for each in self.values()))

    @property
    def check(self) -> Check:
        """That of the group which fits worst."""
        rank = {DISAGREES: 0, INCONCLUSIVE: 1, AGREES: 2}
        label = min(self, key=lambda label: (rank[self[label].check.verdict], self[label].check.p))
        worst = self[label].check
        tests = pd.concat({name: each.check.tests for name, each in self.items()}, names=[GROUP])
        reason = f"In '{label}', which fits worst: {worst.reason}"
        return Check(worst.verdict, reason, worst.p, tests.reset_index(0).reset_index(drop=True))

    @property
    def experiment(self) -> Experiment:
        raise InputError(
            f"Each group has a fit of its own. Choose one, as in found[{next(iter(self))!r}]."
        )

    def __repr__(self) -> str:
        return (
            f"Fits of {len(self)} groups, by '{self.method}'\n{shown(self.estimates)}\n"
            f"Log-likelihood {self.log_likelihood:.6g}, AIC {self.aic:.6g}\n"
            f"Check: {self.check.reason}"
        )

    def _repr_html_(self) -> str:
        notes = [f"{label}: {note}" for label, each in self.items() for note in each.notes]
        return _card(f"Fits of {len(self)} groups", self, notes)


def _telling(estimates: pd.DataFrame) -> pd.DataFrame:
    """Without the columns that say nothing."""
    idle = [name for name in ("error", "note") if not estimates[name].astype(bool).any()]
    return estimates.drop(columns=idle)


def shown(estimates: pd.DataFrame) -> str:
    return str(_telling(estimates).to_string(float_format="{:.4g}".format, index_names=False))


def _card(title: str, found: Fit | Fits, notes: Sequence[str]) -> str:
    error, check = f" ± {found.error:.2g}" if found.error else "", found.check
    height = f"{found.log_likelihood:.6g}{error}"
    table = _telling(found.estimates).rename(columns={"low": "95 % from", "high": "to"})
    return cards.card(
        title + ", unfinished" * (not found.complete),
        cards.frame(table.reset_index(), 40),
        cards.facts({"log-likelihood": height, "AIC": f"{found.aic:.6g}", "method": found.method}),
        cards.judged(check.verdict, check.reason),
        cards.folded("Notes", cards.items(notes)),
        verdict=check.verdict,
    )
