"""Measures the verdict itself: how often it blames correct runs, and which faults it finds.

A fault is planted by running with one parameter changed, and judging those runs against the
unchanged rules. Its size is the greatest relative shift that it gives a species in the limit.
Every parameter is also halved and doubled: each such fault must be found, or named as unseen.
The part `inputs` repeats the first two with seasons, tables, bad years, events and random starts.
The part `patterns` does so for places, traits and ages.
"""

from __future__ import annotations

import itertools
import sys
import time
from collections.abc import Iterator
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import Study
from input_cases import CASES
from pattern_cases import CASES as PATTERNS
from scipy.optimize import brentq
from scipy.stats import binomtest

import abm
from abm.plots import PALETTE, style

# Each model with the parameters that get a fault, over a run short enough to repeat many times.
MODELS: dict[str, tuple[dict[str, Any], tuple[str, ...]]] = {
    "search-image": (
        {"until": 2, "parameters": {"season_days": 10}}, ("mimic_growth", "defended_crowding"),
    ),
    "broods": ({}, ("fecundity", "conversion")),
    "attack-probability": ({"until": 10, "record_every": 0.2}, ("mimic_catch", "defended_growth")),
    "attack-learning": ({"until": 5, "record_every": 0.2}, ("defended_catch", "mimic_capacity")),
    "age-structure": ({"until": 1}, ("birth_peak", "predator_growth")),
    "community": (
        {"until": 4, "parameters": {"season_days": 5}}, ("mimic_growth", "defended_crowding"),
    ),
}  # fmt: skip
# Where correct runs leave the limit, and a false alarm is most likely.
SCENARIOS: dict[str, dict[str, Any]] = {
    "search-image:fig3b": {},
    "search-image:threshold": {"until": 3},
    "broods:chaos": {},
    "broods:cicada": {"until": 60},
    "attack-probability:bistable": {"until": 20},
}
SETTINGS = {name: settings for name, (settings, _) in MODELS.items()} | SCENARIOS
BRIEF: dict[str, dict[str, Any]] = {
    "search-image": {"until": 0.4},
    "broods": {"until": 3},
    "attack-probability": {"until": 2, "record_every": 0.5},
    "attack-learning": {"until": 1, "record_every": 0.25},
    "age-structure": {"until": 0.2},
    "community": {"until": 0.8},
}
SIZES = (10, 100, 1000, 10_000, 100_000)
EVENTS = {  # roughly the cost of one run for each unit of size, in plain events
    "search-image": 30, "broods": 0, "attack-probability": 30, "attack-learning": 100,
    "age-structure": 500, "community": 30, "search-image:fig3b": 50, "search-image:threshold": 300,
    "broods:chaos": 0, "broods:cicada": 0, "attack-probability:bistable": 80,
}  # fmt: skip
MOST_EVENTS = 1e8  # a cell of the design that costs more is left out
SHIFTS = (0.05, 0.02, 0.01, 0.005, 0.002, 0.001, 0.0005)
FAULTY = {"size": 1000, "replicates": 200}
TWOFOLD = {"size": 100, "replicates": 200}
PATTERN_RUNS, HIDDEN = 50, (1.2, 1.1, 1.05)  # replicates, and factors on a hidden parameter
PLAINLY = 1e-12  # a p-value
WORDS = ("agrees", "finite-size", "inconclusive", "disagrees")


def design(quick: bool) -> Iterator[tuple[str, dict[str, Any], int]]:
    """Each experiment of correct runs, and how many times it is repeated."""
    names = ["broods", "attack-probability"] if quick else list(SETTINGS)
    for name, size, replicates in itertools.product(names, SIZES, (1, 10, 200, 10_000)):
        settings, cost, trials = SETTINGS[name], EVENTS[name] * size * replicates, 3
        if replicates == 10_000:  # only the first few records, where a bias is plainest
            if name not in BRIEF:
                continue
            settings, cost = settings | BRIEF[name], cost / 5
            trials = 6 if cost <= MOST_EVENTS / 10 else 3
        if cost <= MOST_EVENTS / (30 if quick else 1):
            yield name, settings | {"size": size, "replicates": replicates}, 1 if quick else trials


def correct_runs(quick: bool) -> pd.DataFrame:
    """The verdict on correct runs, over models, sizes and numbers of replicates."""
    lines, seeds = [], itertools.count(1)
    for name, settings, trials in design(quick):
        print(f"{name}: size {settings['size']}, {settings['replicates']} runs", file=sys.stderr)
        for seed in itertools.islice(seeds, trials):
            found = abm.verdict(abm.run(name, seed=seed, **settings))
            if found.verdict == "disagrees":
                print(f"False alarm: {name}, {settings}, seed {seed}. {found}")
            lines.append((name, settings["size"], settings["replicates"], found.verdict))
    return pd.DataFrame(lines, columns=["model", "size", "replicates", "verdict"])


def summarise(trials: pd.DataFrame, by: str) -> pd.DataFrame:
    table = pd.crosstab(trials[by], trials["verdict"]).reindex(columns=list(WORDS), fill_value=0)
    table.insert(0, "trials", table.sum(axis=1))
    return table.reset_index()


def planted(
    name: str | abm.Model, settings: dict[str, Any], parameter: str, shift: float
) -> dict[str, Any]:
    """Settings in which one parameter is raised until a species' limit moves by `shift`."""
    model = abm.load_model(name) if isinstance(name, str) else name
    species = [one.name for one in model.species]
    right = abm.limit(name, **settings)[species]

    def changed(excess: float) -> dict[str, Any]:
        value = model.parameters[parameter].default * (1 + excess)
        return settings | {"parameters": {**settings.get("parameters", {}), parameter: value}}

    def moved(excess: float) -> float:
        wrong = abm.limit(name, **changed(excess))[species]
        return float((wrong / right - 1).abs().max().max()) - shift

    most = shift
    while moved(most) < 0:
        most *= 2
    return changed(brentq(moved, 0, most, rtol=0.005))


def is_caught(name: str, wrong: dict[str, Any], seed: int, widen: float = 1) -> bool:
    table = abm.run(name, seed=seed, **wrong, **FAULTY).agents
    if widen != 1:  # whole species only, so that rounding cannot break a sum and give it away
        species = [one.name for one in abm.load_model(name).species]
        mean = table.groupby(["time", "stage"], observed=True)[species].transform("mean")
        wider = (mean + widen**0.5 * (table[species] - mean)).round().clip(lower=0)
        table = table[["replicate", "time", "stage"]].join(wider)
    found = abm.compare(table, name, **SETTINGS[name], size=FAULTY["size"])
    return bool(found.verdict.verdict == "disagrees")


def faulty_runs(name: str, trials: int, quick: bool, seeds: Iterator[int]) -> list[tuple]:
    """Trials at each shift for each parameter, down to the first shift that is ever missed."""
    lines = []
    for parameter in MODELS[name][1]:
        for shift in SHIFTS[: 1 if quick else None]:
            wrong = planted(name, SETTINGS[name], parameter, shift)
            count = trials if shift == SHIFTS[0] else 4
            caught = sum(is_caught(name, wrong, next(seeds)) for _ in range(count))
            lines.append((name, parameter, shift, wrong["parameters"][parameter], count, caught))
            if caught < count:
                break
    caught = sum(is_caught(name, SETTINGS[name], next(seeds), widen=2) for _ in range(trials))
    return [*lines, (name, "twice the variance", np.nan, np.nan, trials, caught)]


def twofold_values(model: abm.Model, name: str, value: Any) -> dict[str, Any]:
    """A parameter halved and doubled, as far as its range allows."""
    if isinstance(value, bool | str):
        return {}
    both = {"halved": np.multiply(value, 0.5), "doubled": np.multiply(value, 2.0)}
    both = {how: np.clip(held, *model.parameters[name].range) for how, held in both.items()}
    both = {how: np.floor(v + 0.5) if isinstance(value, int) else v for how, v in both.items()}
    return {how: held.tolist() for how, held in both.items() if np.any(held != value)}


def twofold_finding(name: str, settings: dict[str, Any], wrong: dict[str, Any], seed: int) -> str:
    """How runs made with some wrong values fare against the right rules."""
    made = settings | {"parameters": {**settings.get("parameters", {}), **wrong}}
    result = abm.run(name, seed=seed, **made)
    rows = pd.concat([result.agents, result.within]) if len(result.within) else result.agents
    rules = {key: value for key, value in settings.items() if key != "replicates"}
    try:
        found = abm.compare(rows, name, **rules).verdict
    except abm.InputError:  # their rows do not even fall where those of the rules do
        return "plainly found"
    if found.verdict != "disagrees":
        return "missed"
    least = min((check.p or 0.0 for check in found.checks if check.passed is False), default=0.0)
    return "plainly found" if least < PLAINLY else "found"


def twofold_faults(name: str, seeds: Iterator[int]) -> list[tuple]:
    """For each parameter: what came of its two faults, and whether the verdict calls it unseen."""
    settings = SETTINGS[name] | TWOFOLD
    right = abm.run(name, seed=next(seeds), **settings)
    unseen, lines = abm.verdict(right).unseen, []
    for parameter, value in right.experiment.parameters.items():
        found = {
            how: twofold_finding(name, settings, {parameter: wrong}, next(seeds))
            for how, wrong in twofold_values(right.model, parameter, value).items()
        }
        named, outcomes = parameter in unseen, set(found.values())
        sound = outcomes != {"plainly found"} if named else "missed" not in outcomes
        if found:
            lines.append((name, parameter, found.get("halved"), found.get("doubled"), named, sound))
            print(*lines[-1], file=sys.stderr)
    return lines


def rate(what: str, hits: int, trials: int) -> tuple:
    interval = binomtest(int(hits), int(trials)).proportion_ci(0.90)
    return what, hits, trials, 100 * hits / trials, 100 * interval.low, 100 * interval.high


@style()
def draw(study: Study, correct: pd.DataFrame, faults: pd.DataFrame) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.4), layout="constrained")
    shares = summarise(correct, "size").set_index("size")
    colours = (PALETTE[2], PALETTE[0], PALETTE[6], PALETTE[1])
    (100 * shares[list(WORDS)].div(shares["trials"], axis=0)).plot.bar(
        ax=left, stacked=True, color=colours, rot=0
    )
    left.set(title="Correct runs", xlabel="size", ylabel="share of verdicts (%)")
    left.set_xticklabels([f"$10^{round(np.log10(size))}$" for size in shares.index])
    left.legend(loc="upper left", bbox_to_anchor=(1, 1))
    shifted = faults.dropna()
    rows = {pair: i for i, pair in enumerate(dict.fromkeys(shifted.model + ": " + shifted.fault))}
    for label, found, face in (("always found", True, PALETTE[1]), ("missed at times", False, "w")):
        part = shifted[(shifted.caught == shifted.trials) == found]
        places = (part.model + ": " + part.fault).map(rows)
        right.plot(100 * part["shift"], places, "o", color=PALETTE[1], mfc=face, label=label)
    right.set(title="Planted faults", xscale="log", xlabel="shift of the limit (%)")
    right.set_yticks(list(rows.values()), list(rows), fontsize=7)
    right.xaxis.set_major_formatter("{x:g}")
    right.invert_yaxis()
    right.legend(loc="upper left", bbox_to_anchor=(1, 1))
    study.figure("verdict-calibration", figure, docs=True)


def main() -> None:
    study = Study(__doc__, lambda parser: parser.add_argument("--part", choices=PARTS))
    for name, part in PARTS.items():
        if study.options.part in (None, name):
            part(study)


def twofold(study: Study) -> None:
    seeds, names = itertools.count(200_000), study.pick(list(MODELS), ["broods"])
    lines = [line for name in names for line in twofold_faults(name, seeds)]
    columns = ["model", "parameter", "halved", "doubled", "unseen", "sound"]
    title = "Every parameter halved and doubled: 200 replicates at size 100"
    study.table("twofold", pd.DataFrame(lines, columns=columns), title)


def rates(study: Study) -> None:
    correct = correct_runs(study.quick)
    for by in ("model", "size", "replicates"):
        study.table(f"correct-by-{by}", summarise(correct, by), f"Verdicts on correct runs by {by}")
    correct.to_csv(study.out / "correct.csv", index=False)

    seeds, lines = itertools.count(100_000), []
    for name in study.pick(list(MODELS), ["broods", "attack-probability"]):
        lines += faulty_runs(name, study.pick(10, 1), study.quick, seeds)
    faults = pd.DataFrame(lines, columns=["model", "fault", "shift", "value", "trials", "caught"])
    study.table("faults", faults, "Planted faults: 200 replicates at size 1,000", digits=4)

    blamed, many = correct.verdict == "disagrees", correct.replicates == 10_000
    five, wide = faults[faults["shift"] == SHIFTS[0]], faults[faults["shift"].isna()]
    found = [
        rate("false alarms", blamed.sum(), len(blamed)),
        rate("false alarms, 10,000 replicates", blamed[many].sum(), many.sum()),
        rate("5 % faults found", five.caught.sum(), five.trials.sum()),
        rate("doubled variances found", wide.caught.sum(), wide.trials.sum()),
    ]
    table = pd.DataFrame(found, columns=["what", "count", "trials", "percent", "low", "high"])
    study.table("rates", table, "Rates, with one-sided 95 % bounds", digits=3)
    draw(study, correct, faults)


def inputs(study: Study) -> None:
    """Faulty runs are judged as data, which hold each run's weather in a column."""
    lines, faults, seeds = [], [], itertools.count(300_000)
    for name in study.pick(list(CASES), ["ricker"]):
        model, settings, parameter, sizes, trials = CASES[name]
        for size, replicates in itertools.product(sizes, (10, 200)):
            for seed in itertools.islice(seeds, study.pick(trials, 1)):
                run = abm.run(model, seed=seed, size=size, replicates=replicates, **settings)
                if (found := abm.verdict(run)).verdict == "disagrees":
                    print(f"False alarm: {name}, size {size}, seed {seed}. {found}")
                lines.append((name, size, replicates, found.verdict))
        if parameter:
            wrong, count = planted(model, settings, parameter, SHIFTS[0]), study.pick(8, 1)
            tables = (abm.run(model, seed=next(seeds), **wrong, **FAULTY) for _ in range(count))
            judged = (
                abm.compare(run.agents, model, **settings, size=run.experiment.size)
                for run in tables
            )
            caught = sum(each.verdict.verdict == "disagrees" for each in judged)
            faults.append((name, parameter, wrong["parameters"][parameter], count, caught))
        print(name, *faults[-1:], file=sys.stderr)
    correct = pd.DataFrame(lines, columns=["model", "size", "replicates", "verdict"])
    for by in ("model", "size"):
        study.table(f"inputs-by-{by}", summarise(correct, by), f"Correct runs with inputs, by {by}")
    five = pd.DataFrame(faults, columns=["model", "fault", "value", "trials", "caught"])
    study.table("inputs-faults", five, "5 % faults: 200 replicates at size 1,000", digits=4)
    found = [
        rate("false alarms", (correct.verdict == "disagrees").sum(), len(correct)),
        rate("5 % faults found", five.caught.sum(), five.trials.sum()),
    ]
    table = pd.DataFrame(found, columns=["what", "count", "trials", "percent", "low", "high"])
    study.table("inputs-rates", table, "Rates with inputs, and one-sided 95 % bounds", digits=3)


def tables_of(result: abm.Result) -> list[pd.DataFrame]:
    """All that a result holds, as another simulator might write it."""
    setup = result.experiment.setup()
    tables = [result.places] * (setup.places is not None)
    if setup.system.aged:
        return [result.agents.merge(result.ages)]
    return tables + [result.agents] * bool(setup.scales)


def as_data(name: str, result: abm.Result, tables: list[pd.DataFrame]) -> list[abm.Verdict]:
    model, settings, *_ = PATTERNS[name]
    size = result.experiment.size
    return [abm.compare(table, model, **settings, size=size).verdict for table in tables]


def with_fault(name: str, parameter: str, value: Any, seed: int) -> abm.Result:
    model, settings, sizes, _ = PATTERNS[name]
    wrong = settings | {"parameters": {**settings.get("parameters", {}), parameter: value}}
    return abm.run(model, seed=seed, size=sizes[-2], replicates=PATTERN_RUNS, **wrong)


def is_blamed(verdicts: list[abm.Verdict]) -> bool:
    return any(found.verdict == "disagrees" for found in verdicts)


def correct_patterns(name: str, trials: int, seeds: Iterator[int]) -> Iterator[tuple]:
    """Every other trial is judged as data, whose pattern is also set against exact runs."""
    model, settings, sizes, _ = PATTERNS[name]
    for size, replicates, trial in itertools.product(sizes, (10, PATTERN_RUNS), range(trials)):
        run = abm.run(model, seed=next(seeds), size=size, replicates=replicates, **settings)
        found = as_data(name, run, tables_of(run)[:1])[0] if trial % 2 else abm.verdict(run)
        if found.verdict == "disagrees":
            print(f"False alarm: {run.experiment}, trial {trial}. {found}")
        yield name, size, replicates, found.verdict


def hidden_faults(name: str, trials: int, seeds: Iterator[int]) -> Iterator[tuple]:
    """Faults that leave the totals right, judged on the totals alone and with the pattern."""
    model, _, _, parameter = PATTERNS[name]
    assert isinstance(model, abm.Model) and parameter
    for factor in HIDDEN:
        value = model.parameters[parameter].default * factor
        runs = [with_fault(name, parameter, value, next(seeds)) for _ in range(trials)]
        totals = ["replicate", "time", *model.by_name]
        plain = sum(is_blamed(as_data(name, run, [run.agents[totals]])) for run in runs)
        whole = sum(is_blamed(as_data(name, run, tables_of(run))) for run in runs)
        yield name, parameter, factor, trials, plain, whole


def pattern_faults(name: str, seeds: Iterator[int]) -> Iterator[tuple]:
    """Each parameter doubled, or else halved: is that found, and is it named as unseen?"""
    model, settings, sizes, _ = PATTERNS[name]
    right = abm.run(model, seed=next(seeds), size=sizes[-2], replicates=PATTERN_RUNS, **settings)
    unseen = abm.verdict(right).unseen
    for parameter, value in right.experiment.parameters.items():
        for how, wrong in list(twofold_values(right.model, parameter, value).items())[-1:]:
            run = with_fault(name, parameter, wrong, next(seeds))
            try:
                found = is_blamed(as_data(name, run, tables_of(run)))
            except abm.InputError:  # their places or rows are not even those of the rules
                found = True
            yield name, parameter, how, found, parameter in unseen


def patterns(study: Study) -> None:
    lines, hidden, faults, seeds = [], [], [], itertools.count(400_000)
    for name in study.pick(list(PATTERNS), ["spreading"]):
        began = time.process_time()
        lines += correct_patterns(name, study.pick(4, 1), seeds)
        hidden += hidden_faults(name, study.pick(4, 1), seeds) if PATTERNS[name].hidden else ()
        faults += pattern_faults(name, seeds)
        print(f"{name}: {time.process_time() - began:.0f} s", file=sys.stderr)
    correct = pd.DataFrame(lines, columns=["model", "size", "replicates", "verdict"])
    study.table("patterns-by-model", summarise(correct, "model"), "Correct runs with a pattern")
    correct.to_csv(study.out / "patterns-correct.csv", index=False)
    columns = ["model", "parameter", "factor", "trials", "by totals", "by pattern"]
    study.table("patterns-hidden", pd.DataFrame(hidden, columns=columns), "Faults found")
    twice = pd.DataFrame(faults, columns=["model", "parameter", "fault", "found", "unseen"])
    study.table("patterns-twofold", twice, "A fault in each parameter")
    found = [
        rate("false alarms", (correct.verdict == "disagrees").sum(), len(correct)),
        rate("twofold faults found", twice.found.sum(), len(twice)),
        rate("found, or named as unseen", (twice.found | twice.unseen).sum(), len(twice)),
    ]
    table = pd.DataFrame(found, columns=["what", "count", "trials", "percent", "low", "high"])
    study.table("patterns-rates", table, "Rates, and one-sided 95 % bounds", digits=3)


PARTS = {"rates": rates, "twofold": twofold, "inputs": inputs, "patterns": patterns}


if __name__ == "__main__":
    main()
