"""The part of the benchmark that times a pass of the particle filter, beside jsmfsb's."""

from __future__ import annotations

import os
import sys
import tracemalloc
from collections.abc import Callable

import numpy as np
import pandas as pd
from common import Study
from timing import seconds

import abm

prey, predator = abm.Species("prey"), abm.Species("predator")
RATES, ERROR, START = (1, 0.005, 0.6), 10, (50, 100)
MODEL = abm.Model(
    "lotka-volterra",
    species=[prey, predator],
    schedule=abm.Flow(
        "life",
        [
            prey.at_rate(RATES[0]).leaves(1),
            predator.meets(prey, rate=RATES[1]).eats().leaves(1),
            predator.at_rate(RATES[2]).dies(),
        ],
    ),
    initial={"prey": abm.Poisson(START[0]), "predator": abm.Poisson(START[1])},
    size=1,
)
OBSERVE = {name: f"Normal({name}, {ERROR})" for name in ("prey", "predator")}
Pass = Callable[[int], float]  # from a seed to a log-likelihood


def our_filter(records: np.ndarray, particles: int) -> Pass:
    data = pd.DataFrame(records, columns=["time", "prey", "predator"])
    options = {"observe": OBSERVE, "particles": particles, "workers": 1}
    return lambda seed: abm.likelihood(data, MODEL, seed=seed, **options).value


def their_filter(records: np.ndarray, particles: int) -> Pass:
    import jax
    import jsmfsb

    def start(key, _time, _rates):
        return jax.random.poisson(key, np.array(START)).astype(np.float32)

    def step(key, counts, time, length, rates):
        return jsmfsb.models.lv(rates).step_gillespie()(key, counts, time, length)

    def density(counts, _time, seen, _rates):
        return jax.scipy.stats.norm.logpdf(seen - counts, scale=ERROR).sum()

    one_pass = jsmfsb.pf_marginal_ll(particles, start, 0, step, density, jax.numpy.array(records))
    return lambda seed: float(one_pass(jax.random.key(seed), jax.numpy.array(RATES)))


def particle_filter(study: Study) -> None:
    """On `smfsb`'s data set LVnoise10, as jsmfsb ships it. Both are held to one core."""
    cores = os.sched_getaffinity(0) if sys.platform == "linux" else None
    if cores:
        os.sched_setaffinity(0, {min(cores)})
    import jsmfsb

    records, particles = np.array(jsmfsb.data.lv_noise_10, float), study.pick(10_000, 1000)
    filters = {"abm": our_filter(records, particles), "jsmfsb": their_filter(records, particles)}
    found: dict[str, list[float]] = {name: [] for name in filters}

    def timed(name: str) -> Callable[[int], None]:
        return lambda _: found[name].append(filters[name](len(found[name])))

    taken = seconds(study, patience=0, **{name: (timed(name), 1) for name in filters})
    if cores:
        os.sched_setaffinity(0, cores)
    rows = [
        (name, taken[name], taken[name] / taken["abm"], np.mean(held), np.std(held, ddof=1))
        for name, held in found.items()
    ]
    table = pd.DataFrame(rows, columns=["filter", "seconds", "over ours", "log-likelihood", "sd"])
    study.table("filter", table, f"A pass of {particles:,} particles over LVnoise10", digits=5)
    if np.ptp(table["log-likelihood"]) > 30 / particles**0.5:  # about five standard errors
        sys.exit("The filters give different likelihoods, so the times do not compare.")

    rows = []
    for count in (16, study.pick(1600, 160)):
        times = np.linspace(0, 2, count)
        dense = np.column_stack([times, *(np.interp(times, *records.T[[0, k]]) for k in (1, 2))])
        tracemalloc.start()
        our_filter(dense, particles)(0)
        rows.append((count, tracemalloc.get_traced_memory()[1] / 1e6))
        tracemalloc.stop()
    table = pd.DataFrame(rows, columns=["records", "MB"])
    study.table("filter-memory", table, "The most that a pass allocates", digits=3)
