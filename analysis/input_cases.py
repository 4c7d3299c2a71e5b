"""Experiments in a world that changes, on which the verdict is calibrated."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import abm


class Case(NamedTuple):
    model: str | abm.Model
    settings: dict[str, Any]
    fault: str | None  # the parameter that gets one
    sizes: tuple[int, ...] = (10, 100, 1000, 10_000)
    trials: int = 5  # of correct runs, at each size and number of replicates


def bad_years(law: str, **more: float) -> dict[str, Any]:
    return {"draw": law, "every": 1, **more}


def ricker() -> abm.Model:
    """Years so bad that many runs crash."""
    p, fish = abm.Parameters(growth=2.0, crowding=1.0), abm.Species("fish")
    year = abm.Environment("year", abm.LogNormal(1, 0.8), correlation=0.5)
    young = abm.NegativeBinomial(p.growth * year * abm.exp(-p.crowding * fish.density), 2)
    spawning = abm.Pulse("spawning", [fish.each.leaves(young).dies()])
    return abm.Model(
        "ricker", species=[fish], parameters=p, schedule=spawning, initial={"fish": 0.7}, until=30
    )


def boreal() -> abm.Model:
    """Every word at once: seasons, a table, catastrophes, releases, a counter, a random start."""
    p = abm.Parameters(birth=1.5, attack=0.6)
    hare, lynx = abm.Species("hare"), abm.Species("lynx")
    rain = abm.Table([0, 3, 6], [1, 3, 1.5])
    winter = abm.Environment("winter", abm.Choice({0.2: 4, 1.5: 1}))
    rules = [
        hare.at_rate(p.birth * (1 + 0.5 * abm.sin(math.tau * abm.time))).leaves(1),
        hare.at_rate(hare.density / rain(abm.time) + winter).dies(),
        lynx.meets(hare, rate=p.attack).eats().leaves(abm.Poisson(0.5)).counted("kills"),
        lynx.at_rate(0.3 + 2 * (abm.time % 1 > 0.95)).dies(),
    ]
    return abm.Model(
        "boreal",
        species=[hare, lynx],
        parameters=p,
        schedule=abm.Flow("life", rules),
        events=[abm.At([2.5, 4], abm.Pulse("release", [lynx.released(0.25)]))],
        initial={"hare": abm.Gamma(2, 0.5), "lynx": 0.3},
        until=6,
        record_every=0.25,
    )


CASES = {
    "ricker": Case(ricker(), {}, "crowding", trials=8),
    "boreal": Case(boreal(), {}, "attack"),
    "search-image": Case(
        "search-image",
        {
            "until": 3,
            "parameters": {"season_days": 4, "defended_growth": bad_years("Gamma(10, 3)")},
        },
        "mimic_growth",
        trials=4,
    ),
    "broods": Case(
        "broods",
        {"until": 25, "parameters": {"fecundity": bad_years("Gamma(15, 4)")}},
        "conversion",
    ),
    "attack-probability": Case(
        "attack-probability",
        {
            "until": 6,
            "record_every": 0.25,
            "initial": {"mimic": "Uniform(0.3, 0.9)"},
            "parameters": {
                "mimic_growth": "1 + 0.8 * sin(6.2832 * time)",
                "defended_growth": bad_years("Gamma(1, 0.4)", correlation=0.5),
            },
        },
        "mimic_catch",
    ),
    "age-structure, seasons": Case(
        "age-structure",
        {"until": 0.5, "parameters": {"birth_peak": "5.5 * (1 + 0.5 * sin(12 * time))"}},
        "predator_growth",
        sizes=(10, 100),
        trials=2,
    ),
    "age-structure, bad years": Case(
        "age-structure",
        {
            "until": 0.5,
            "record_every": 0.05,
            "parameters": {"birth_peak": bad_years("Gamma(5.5, 1.5)", every=0.25)},
        },
        None,
        sizes=(100,),
        trials=2,
    ),
}
