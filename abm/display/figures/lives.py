"""Figures of individual lives, drawn from the table that `abm.history` gives."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from abm.display.core.canvas import line, name, patch, sheet
from abm.display.core.style import INK, brood_colour, colour, label, style, time_label
from abm.errors import InputError, suggest

if TYPE_CHECKING:
    import pandas as pd

    from abm.rules.model.definition import Model

COLUMNS = ("time", "individual", "species", "event", "after", "age", "brood")
CHANGES_EACH = 150  # as many as one strip can show
FLEETING = 0.05  # a state whose spells are this much shorter than another's would not be seen
ENDS = {"eaten": ("eaten", "x"), "died": ("died otherwise", "o")}


@style()
def lives(
    history: pd.DataFrame,
    species: str | None = None,
    *,
    individuals: int = 40,
    start: float = 0,
    end: float | None = None,
    stretch: bool | None = None,
) -> Figure:
    """The states of some individuals through time, a strip for each.

    Args:
        history: From `abm.history`.
        species: By default, the one that changes state most often.
        individuals: At most this many are shown, spread evenly over the order of birth.
        start, end: The time shown. By default it ends where the strips would get too fine to read.
        stretch: Whether to give every change the same width, so that brief states can be seen.
            By default it does so if some state would otherwise be lost.
    """
    model = _model(history)
    rows = history.assign(state=_states(history))
    rows = rows[rows.state.ne(rows.groupby("individual").state.shift())]
    changing = rows[rows.state.notna() & rows.state.ne("")]
    if changing.empty:
        raise InputError("No species in this history has states. Draw it with abm.plots.lexis.")
    species = _choose(species, changing, "with states")
    start, last = _window(history, start, end)
    rows = _sample(rows[rows.species == species], individuals, start, last)
    later = np.sort(rows.time[rows.time > start].to_numpy())
    if end is None and len(later) > (most := CHANGES_EACH * rows.individual.nunique()):
        last = later[most]
    until = rows.groupby("individual").time.shift(-1).fillna(last)
    spells = rows.assign(time=rows.time.clip(start, last), until=until.clip(start, last))
    spells = spells[spells.state.notna() & (spells.until > spells.time)]
    if stretch is None:
        lengths = (spells.until - spells.time).groupby(spells.state).mean()
        stretch = bool(lengths.min() < FLEETING * lengths.max())
    moments = np.unique([start, last, *(spells.time if stretch else ())])
    places = np.linspace(start, last, len(moments))
    left, right = (np.interp(times, moments, places) for times in (spells.time, spells.until))

    tints = {state: colour(model, f"{species}.{state}") for state in spells.state.unique()}
    who, strip = np.unique(spells.individual, return_inverse=True)
    key = {state: patch(tint) for state, tint in tints.items()}
    figure, ((axes,),) = sheet(height=min(max(0.11 * len(who), 1.2), 6), key=key)
    low, high = strip - 0.4, strip + 0.4
    boxes = np.array([[left, low], [right, low], [right, high], [left, high]]).transpose(2, 0, 1)
    fills = [tints[state] for state in spells.state]
    axes.add_collection(PolyCollection(list(boxes), facecolors=fills, linewidths=0))
    ticks = np.array(MaxNLocator(10, steps=[1, 2, 5, 10]).tick_values(start, last))
    ticks = ticks[(ticks >= start) & (ticks <= last)]
    ticks = ticks[np.diff(np.interp(ticks, moments, places), prepend=-np.inf) > (last - start) / 25]
    axes.set_xticks(np.interp(ticks, moments, places), [f"{tick:.6g}" for tick in ticks])
    every = len(who) // 12 + 1
    axes.set_yticks(range(len(who))[::every], [str(number) for number in who[::every]])
    axes.set(xlim=(start, last), ylim=(max(len(who), 1) - 0.4, -0.6))
    across = time_label(model) + ", stretched so that every change takes the same width" * stretch
    name(axes, f"{label(model, species)}: a strip for each individual", across, "individual")
    return figure


@style()
def lexis(
    history: pd.DataFrame,
    species: str | None = None,
    *,
    individuals: int = 300,
    start: float = 0,
    end: float | None = None,
) -> Figure:
    """A Lexis diagram: each life is a line of age against time, with a mark for how it ended.

    Args:
        history: From `abm.history`.
        species: By default, the one with the most individuals.
        individuals: At most this many are shown, spread evenly over the order of birth.
        start, end: The time shown; by default, up to the last event.
    """
    model = _model(history)
    species = _choose(species, history.drop_duplicates("individual"), "in this history")
    start, last = _window(history, start, end)
    own = history[history.species == species]
    rows = own[own.time <= last]
    if own.brood.notna().any() and (rows.event == "born").any():
        founders = rows.individual[rows.event == "founder"]
        rows = rows[~rows.individual.isin(founders)]  # their times of birth are not known
    rows = _sample(rows, individuals, start, last)
    final = rows.drop_duplicates("individual", keep="last")
    born = (final.time - final.age).to_numpy()
    ages = np.where(final.after.isna(), final.age, last - born)
    aside = _fanned(born, ages, last - start)
    born = born + aside

    tints = np.full(len(final), colour(model, species))
    key = {}
    if own.brood.nunique() > 1:
        cycle = int(own.brood.max()) + 1
        tints = np.array([brood_colour(int(brood), cycle) for brood in final.brood])
        key = {f"brood {j}": line(color=brood_colour(j, cycle)) for j in range(cycle)}
    marks = {"linestyle": "", "color": INK, "markersize": 3.2, "markeredgewidth": 0.7}
    ends = {e: marks | {"marker": marker, "fillstyle": "none"} for e, (_, marker) in ENDS.items()}
    key |= {ENDS[event][0]: line(**look) for event, look in ends.items()}  # type: ignore[arg-type]
    figure, ((axes,),) = sheet(height=3.4, key=key)
    paths = np.array([[born, 0 * born], [born + ages, ages]]).transpose(2, 0, 1)
    axes.add_collection(LineCollection(list(paths), colors=tints, linewidths=0.7, alpha=0.75))
    for event, look in ends.items():
        ended = (final.event == event).to_numpy()
        axes.plot((born + ages)[ended], ages[ended], clip_on=False, **look)  # type: ignore[arg-type]
    axes.set(xlim=(start, last + aside.max(initial=0)), ylim=(0, 1.04 * ages.max(initial=0) or 1))
    title = f"{label(model, species)}: {len(final):,} of {own.individual.nunique():,} lives"
    across = time_label(model) + "; those born together are set side by side" * bool(aside.any())
    name(axes, title, across, time_label(model).replace("time", "age", 1))
    return figure


def _fanned(born: np.ndarray, ages: np.ndarray, span: float) -> np.ndarray:
    """How far to the right to move each line of a cohort, which would otherwise all coincide."""
    births, cohort, sizes = np.unique(born.round(9), return_inverse=True, return_counts=True)
    room = 0.7 * np.diff(births).min(initial=span / 4)
    if sizes.max(initial=0) < 5:
        return np.zeros(len(born))
    order = np.lexsort((-ages, cohort))
    rank = np.argsort(order) - (np.cumsum(sizes) - sizes)[cohort]
    return room * rank / sizes[cohort]


def _states(history: pd.DataFrame) -> pd.Series:
    """The state after each event: "" in a species that has none, and missing after a death."""
    bare = history.after.astype("string").str.replace(r"\.(age\d+|adult)$", "", regex=True)
    return bare.str.replace(r"^[^.]*\.?", "", regex=True).astype(object).where(bare.notna(), np.nan)


def _model(history: pd.DataFrame) -> Model:
    """For colours and labels: the model that the table names or, failing that, an outline of it."""
    from abm import Flow, Model, Species
    from abm.models import NAMES, built_in

    if missing := [column for column in COLUMNS if column not in getattr(history, "columns", ())]:
        raise InputError(f"This table has no column '{missing[0]}'. Give one from abm.history.")
    if history.empty:
        raise InputError("This history is empty: nobody ever lived. Start with a larger size.")
    if history.attrs.get("model") in NAMES:
        return built_in(history.attrs["model"])
    seen = history.drop_duplicates("after").dropna(subset="after")
    states = _states(seen).groupby(seen.species, sort=False).unique()
    species = [Species(str(kind), list(filter(None, held))) for kind, held in states.items()]
    return Model("history", species=species, schedule=Flow("flow", []), initial={})


def _choose(species: str | None, rows: pd.DataFrame, which: str) -> str:
    known = [str(kind) for kind in rows.species.value_counts().index]
    if species is not None and species not in known:
        raise InputError(f"'{species}' is no species {which}. {suggest(str(species), known)}")
    return species or known[0]


def _window(history: pd.DataFrame, start: float, end: float | None) -> tuple[float, float]:
    if end is None:
        end = history.attrs.get("until") or max(history.time.max(), 0) or 1
    if not -np.inf < start < end < np.inf:
        raise InputError(f"start = {start:g} and end = {end:g}: start must come before end.")
    return float(start), float(end)


def _sample(rows: pd.DataFrame, most: int, start: float, end: float) -> pd.DataFrame:
    """The rows of at most so many of the individuals who were alive in the time shown."""
    if not most >= 1:
        raise InputError(f"individuals = {most}: must be at least 1.")
    gone = rows.individual[rows.after.isna() & (rows.time < start)]
    present = rows.individual[(rows.time <= end) & ~rows.individual.isin(gone)].unique()
    picked = np.linspace(0, len(present) - 1, int(min(most, len(present)))).round().astype(int)
    return rows[rows.individual.isin(present[picked])]
