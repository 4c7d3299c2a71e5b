"""Times the engines beside batss, rebop, GillesPy2, E-Cell 4 and a hand-written Mesa model.

Every simulator does the same work, and is first checked to give the same distribution. Compiling is
not timed. Ours is timed through abm.run, table included. Each time is the least CPU time of some
rounds, in which the simulators take turns. Needs the `benchmark` extra and a C++ compiler.
"""

from __future__ import annotations

import argparse
import platform
import sys
import time
from collections.abc import Callable
from importlib.metadata import version

import numpy as np
import pandas as pd
import peers
from common import Study
from filtering import particle_filter
from landscapes import places, traits
from peers import Runner
from scaling import CYCLE, memory, peak_memory, sizes
from scipy import stats
from seasons import seasons
from timing import DAY, ONE_DAY, Timed, ours, seconds

import abm
from abm.models.age_structure.theory import Theory
from abm.rules.system.setup import prepare

ATTACK = "attack-probability"
DAYS = 49  # the 50th ends the season with breeding, which the peers do not do


def both_ways(make: Callable[[bool], Runner], replicates: int, name: str = "rebop") -> dict:
    """rebop with dense and with sparse reactions, of which the quicker counts."""
    return {f"{name}{sparse:d}": (make(sparse), replicates) for sparse in (False, True)}


def same_distribution(study: Study) -> None:
    n, rows = study.pick(4000, 300), []
    day, attack = ours(DAY, size=20, until=ONE_DAY)(n), ours(ATTACK, size=100, until=2)(n)
    wrong = ours(ATTACK, size=100, until=2, parameters={"mimic_growth": 1.05})
    cycle = ours(CYCLE, "prey", size=1e5)(n // 10)  # large enough for bulk steps, in batss too
    for work, reference, name, run in [
        ("predator and prey", cycle, "batss", peers.batss_cycle(1e5)),
        ("predator and prey", cycle, "rebop", peers.rebop_cycle(1e5, sparse=False)),
        ("foraging day", day, "rebop", peers.rebop_days(20, 1, sparse=True)),
        ("foraging day", day, "GillesPy2", peers.gillespy_day(20)),
        ("foraging day", day, "hand-written Mesa", peers.mesa_days(20, 1)),
        ("foraging day", day, "our mesa", ours(DAY, size=20, until=ONE_DAY, engine="mesa")),
        (ATTACK, attack, "rebop", peers.rebop_attack(100, 2, 1, sparse=True)),
        (ATTACK, attack, "GillesPy2", peers.gillespy_attack(100, 2, 1)),
        (ATTACK, attack, "control: one rate 5 % off", wrong),
    ]:
        sample = run(len(reference) // (4 if "esa" in name or reference is cycle else 1))[:, -1]
        rows.append((work, name, stats.ks_2samp(reference[:, -1], sample, method="asymp").pvalue))
    table = pd.DataFrame(rows, columns=["work", "beside exact", "p"])
    study.table("distributions", table, "Same distribution? (Kolmogorov-Smirnov)", digits=2)
    if table.p[:-1].min() < 1e-4:
        sys.exit(
            "A peer gives another distribution, so the times would not compare like with like."
        )


def _days(days: int) -> str:
    return f"{days} foraging day" + "s" * (days > 1)


def foraging_events(size: float, days: int) -> float:
    """Each predator that is not averse at dawn eats one defended prey, and half a mimic."""
    return 1.5 * size * (1 + (days - 1) * (1 - peers.KEEP_AVERSE))


def attack_events(size: float, until: float) -> float:
    """Births and deaths in the limit: each prey gives birth at rate 1, and the rest is deaths."""
    limit = abm.limit(ATTACK, size=size, until=until)
    prey = (limit.defended + limit.mimic).to_numpy()
    return 2 * np.trapezoid(prey, limit.time) - (prey[-1] - prey[0])


def against_peers(study: Study) -> None:
    large, many, rows = study.pick(1e6, 1e4), study.pick(1000, 100), []

    def compare(work: str, events: float, **simulators: Timed) -> None:
        taken = seconds(study, **simulators)
        own = taken.pop("abm")
        rows.extend(
            (work, own / events * 1e9, n, t / events * 1e9, t / own) for n, t in taken.items()
        )

    day, rebop = ours(DAY, size=large, until=ONE_DAY), lambda s: peers.rebop_days(large, 1, s)
    compare(
        f"{_days(1)}, size {large:.0e}, 64 replicates",
        foraging_events(large, 1),
        abm=(day, 64),
        **both_ways(rebop, 4),
        GillesPy2=(peers.gillespy_day(large), 2),
    )
    for days in (1, 10):
        compare(
            f"{_days(days)}, size {large:.0e}, 1 replicate",
            foraging_events(large, days),
            abm=(ours(DAY, size=large, until=days * ONE_DAY), 1),
            **both_ways(lambda sparse, days=days: peers.rebop_days(large, days, sparse), 1),
        )
    compare(
        f"{ATTACK}, size {large:.0e}, 64 replicates",
        attack_events(large, 1),
        abm=(ours(ATTACK, size=large, until=1), 64),
        **both_ways(lambda sparse: peers.rebop_attack(large, 1, 100, sparse), 2),
        GillesPy2=(peers.gillespy_attack(large, 1, 100), 2),
    )
    compare(
        f"{ATTACK}, size 100, {many} replicates of 101 rows",
        attack_events(100, 20),
        abm=(ours(ATTACK, size=100), many),
        **both_ways(lambda sparse: peers.rebop_attack(100, 20, 100, sparse), many),
        GillesPy2=(peers.gillespy_attack(100, 20, 100), many),
    )
    for days in (DAYS, 1):
        compare(
            f"{_days(days)}, size 100, {many} replicates",
            foraging_events(100, days),
            abm=(ours(DAY, size=100, until=days * ONE_DAY), many),
            **both_ways(lambda sparse, days=days: peers.rebop_days(100, days, sparse), many),
            **{"rebop, documented call": (peers.rebop_days(100, days, True, True), 10)},
        )
    size = study.pick(5000, 100)
    for days in (1, DAYS):
        compare(
            f"mesa engine, {_days(days)}, size {size}",
            foraging_events(size, days),
            abm=(ours(DAY, size=size, until=days * ONE_DAY, engine="mesa"), 1),
            **{"hand-written Mesa": (peers.mesa_days(size, days), 1)},
        )
    table = pd.DataFrame(rows, columns=["work", "our ns", "peer", "its ns", "times faster"])
    study.table("peers", table, "Time for one event, on one core", digits=3)


def small_calls(study: Study) -> None:
    """So little work that all of the time is the fixed cost of a call."""
    calls = {
        "a foraging day": ours(DAY, size=10, until=ONE_DAY),
        "predator and prey": ours(CYCLE, "prey", size=10),
        ATTACK: ours(ATTACK, size=10, until=1),
    }
    taken = seconds(study, **{name: (run, 1) for name, run in calls.items()})
    table = pd.DataFrame({"work": list(taken), "ms": 1e3 * np.array(list(taken.values()))})
    study.table("calls", table, "One replicate at size 10", digits=3)


def continuous_age(study: Study) -> None:
    """At equilibrium, where the number of prey holds still and deaths equal births."""
    rest, ages, until, rows = Theory().equilibrium(), list(Theory().constitution(100)), 4, []
    rebop = both_ways(lambda sparse: peers.rebop_days(1e5, 1, sparse), 4)
    rebop_event = seconds(study, patience=1, **rebop)["rebop"] / foraging_events(1e5, 1)
    start = {"initial": {"prey": rest.prey, "predator": rest.predator}, "until": until}
    for prey in study.pick([1e4, 1e5, 1e6], [1e3, 1e4]):
        run = ours("age-structure", "prey", size=prey / rest.prey, ages={"prey": ages}, **start)
        taken = seconds(study, abm=(run, max(int(study.pick(1e6, 1e4) / prey), 1)))["abm"]
        event = taken / (2 * rest.mean_birth * prey * until)
        rows.append((prey, event * 1e9, event / rebop_event))
    table = pd.DataFrame(rows, columns=["prey", "ns a birth or death", "rebop's foraging events"])
    study.table("age", table, "Continuous age, with 41 age histograms recorded", digits=3)
    if sys.platform == "linux":
        settings = {"size": prey / 5, "initial": {"prey": 5}, "until": 1, "replicates": 1}
        peak = peak_memory(f"abm.run('age-structure', seed=1, **{settings}).agents")
        print(f"A process that runs {prey:,.0f} prey peaks at {peak:.0f} MB.")


def two_cores(study: Study) -> None:
    work = {"size": study.pick(1e6, 1e4), "until": 4 * ONE_DAY}
    one, two = (ours(DAY, workers=workers, **work) for workers in (1, 2))
    taken = seconds(study, time.perf_counter, one=(one, 64), two=(two, 64))
    table = pd.DataFrame({"two cores over one": [taken["one"] / taken["two"]]})
    study.table("cores", table, "Four foraging days, 64 replicates", digits=3)


def leaps(study: Study) -> None:
    """At size 1e12 noise is negligible, so the gap from the limit is the bias."""
    rows, names = [], abm.list_models().model.unique()
    mixed = [name for name in names if not prepare(abm.load_model(name)).system.templated]
    for model in [*mixed, "search-image:fig3b"]:
        settings = {"engine": "leap", **study.pick({}, {"until": 1})}
        column = abm.load_model(model.partition(":")[0]).species[0].name
        runs = {f"at {s:g}.": (ours(model, column, size=s, **settings), 2) for s in (1e6, 1e9)}
        small, large = seconds(study, **runs).values()
        row = {"model": model, "s at 1e6": small, "s at 1e9": large, "ratio": large / small}
        for tolerance in (1e-2, 1e-3, 1e-4):
            result = abm.run(
                model, size=1e12, replicates=1, seed=1, tolerance=tolerance, **settings
            )
            limit = result.limit.drop(columns=["time", "stage"])
            common = limit.where(limit > 0.01 * limit.max() + 1e8)
            row[f"bias at {tolerance:g}"] = (
                (result.agents[limit.columns] / common - 1).abs().max(axis=None)
            )
        rows.append(row)
    study.table(
        "leap", pd.DataFrame(rows), "leap: time a replicate, and worst relative bias", digits=2
    )


def many_states(study: Study) -> None:
    cycles = {"defended_cycle": 13, "mimic_cycle": 17}
    rows, size = [], study.pick(1e4, 100)
    for work, parameters in [
        ("adults exposed", cycles),
        ("all ages exposed", cycles | {"exposure": 0.1}),
    ]:
        settings = {"size": size, "until": 0.2, "parameters": parameters, "record": "end"}
        taken = seconds(study, abm=(ours("community", **settings), 64))["abm"]
        prey = abm.limit("community", size=size, until=0.2, parameters=parameters)[
            ["defended", "mimic"]
        ]
        rows.append((work, taken / (prey.iloc[0] - prey.iloc[-1]).sum() * 1e9))
    table = pd.DataFrame(rows, columns=["work", "ns an event"])
    study.table("community", table, "community with cycles of 13 and 17: 36 compartments", digits=3)


PARTS = {
    "distributions": same_distribution,
    "sizes": sizes,
    "memory": memory,
    "peers": against_peers,
    "calls": small_calls,
    "age": continuous_age,
    "states": many_states,
    "places": places,
    "traits": traits,
    "cores": two_cores,
    "leap": leaps,
    "filter": particle_filter,
    "inputs": seasons,
}


def _options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--only", nargs="+", choices=PARTS, help="run just these parts")


def main() -> None:
    study = Study(__doc__, _options)
    names = ["predprey-abm", "numba", "mesa", "batss", "rebop", "gillespy2"]
    print(f"Python {platform.python_version()},", ", ".join(f"{n} {version(n)}" for n in names))
    for part in study.options.only or PARTS:
        PARTS[part](study)


if __name__ == "__main__":
    main()
