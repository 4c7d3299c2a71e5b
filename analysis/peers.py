"""The benchmark's work, written for other simulators as their own users would tune it.

Each function builds its model, which is not timed, and gives back a call that takes a number of
replicates and returns their mimics, or their prey, by replicate and recorded row.
"""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Callable
from functools import reduce

import mesa
import numpy as np

Runner = Callable[[int], np.ndarray]

# search-image:fig3a, and the default of attack-probability.
DAY = {"defended": 52.4469, "mimic": 26.2234, "naive": 1, "keen": 0, "averse": 0}
DAY_LENGTH, KEEN_RATE, KEEP_KEEN, KEEP_AVERSE = 2.0, 10.0, 0.5, 0.1
MEALS = [
    (1.0, "naive", "defended", "averse"),
    (KEEN_RATE, "keen", "defended", "averse"),
    (1.0, "naive", "mimic", "keen"),
    (KEEN_RATE, "keen", "mimic", "keen"),
]
PREY, CATCH = {"defended": 0.2, "mimic": 0.6}, {"defended": 0.5, "mimic": 0.8}

# Lotka and Volterra's prey and predators: each reaction's rate, what it takes and what it makes.
CYCLE, CYCLE_LENGTH = {"prey": 0.5, "predator": 0.5}, 10.0
CYCLE_REACTIONS = [
    (1.0, ["prey"], ["prey", "prey"]),
    (1.0, ["prey", "predator"], ["predator", "predator"]),
    (1.0, ["predator"], []),
]
Reactions = list[tuple[float, list[str], list[str]]]


def _counts(densities: dict[str, float], size: float) -> dict[str, int]:
    return {name: int(density * size + 0.5) for name, density in densities.items()}


def _deaths(name: str, size: float) -> str:
    """Crowding and predation as one reaction, with the constant predators folded in."""
    return f"{name} * ({name} * {1 / size:.15f} + {CATCH[name]} * mimic / (defended + mimic))"


def _rebop_call(model: object, sparse: bool, documented: bool) -> Callable[..., dict]:
    """Its documented call wraps each run in xarray. Its inner one does not, and is quicker."""
    inner, seeds = model.gillespie, iter(range(1, 2**62))

    def call(start: dict[str, int], until: float, rows: int) -> dict:
        if documented:
            return model.run(start, until, rows, rng=next(seeds), sparse=sparse)
        inner.set_init(start)
        return inner.run(until, rows, params={}, seed=next(seeds), sparse=sparse)[1]

    return call


def rebop_days(size: float, days: int, sparse: bool, documented: bool = False) -> Runner:
    import rebop

    model, rng = rebop.Gillespie(), np.random.default_rng(1)
    for rate, predator, prey, image in MEALS:
        model.add_reaction(rate / size, [predator, prey], [image])
    call = _rebop_call(model, sparse, documented)

    def season() -> list[int]:
        state, mimics = _counts(DAY, size), []
        for day in range(days):
            if day:
                keen = rng.binomial(state["keen"], KEEP_KEEN)
                averse = rng.binomial(state["averse"], KEEP_AVERSE)
                state |= {"keen": keen, "averse": averse, "naive": int(size) - keen - averse}
            dusk = call(state, DAY_LENGTH, 1)
            state = {name: int(dusk[name][-1]) for name in state}
            mimics.append(state["mimic"])
        return mimics

    return lambda replicates: np.array([season() for _ in range(replicates)])


def rebop_attack(size: float, until: float, rows: int, sparse: bool) -> Runner:
    import rebop

    model = rebop.Gillespie()
    for name in PREY:
        model.add_reaction(1.0, [name], [name, name])
        model.add_reaction(_deaths(name, size), [name], [])
    call, start = _rebop_call(model, sparse, documented=False), _counts(PREY, size)
    return lambda replicates: np.array(
        [call(start, until, rows)["mimic"] for _ in range(replicates)]
    )


def rebop_cycle(size: float, sparse: bool) -> Runner:
    import rebop

    model = rebop.Gillespie()
    for rate, taken, made in CYCLE_REACTIONS:
        model.add_reaction(rate / size ** (len(taken) - 1), taken, made)
    call, start = _rebop_call(model, sparse, documented=False), _counts(CYCLE, size)
    return lambda replicates: np.array(
        [call(start, CYCLE_LENGTH, 1)["prey"] for _ in range(replicates)]
    )


def _batss(
    start: dict[str, int], rules: Reactions, size: float, until: float, shown: str
) -> Runner:
    """A simulation runs only once, so making it is timed."""
    import batss

    named = dict(zip(start, batss.species(" ".join(start)), strict=True))

    def side(names: list[str]) -> object:
        return reduce(operator.add, map(named.get, names)) if names else None

    reactions = [(side(taken) >> side(made)).k(rate) for rate, taken, made in rules]

    def once(seed: int) -> list[int]:
        counts = {named[name]: count for name, count in start.items()}
        simulation = batss.Simulation(counts, reactions, seed=seed, volume=size)
        simulation.run(until, history_interval=until, stopping_interval=until, timer=False)
        return [simulation.config_dict.get(named[shown], 0)]

    return lambda replicates: np.array([once(seed) for seed in range(1, replicates + 1)])


def batss_cycle(size: float) -> Runner:
    return _batss(_counts(CYCLE, size), CYCLE_REACTIONS, size, CYCLE_LENGTH, "prey")


def batss_day(size: float) -> Runner:
    """It cannot take a model in which every reaction lowers the count, so the eaten are kept."""
    meals = [(rate, [predator, prey], [image, "eaten"]) for rate, predator, prey, image in MEALS]
    return _batss(_counts(DAY, size) | {"eaten": 0}, meals, size, DAY_LENGTH, "mimic")


def _gillespy(
    start: dict[str, int], reactions: list[tuple], until: float, rows: int, shown: str = "mimic"
) -> Runner:
    import gillespy2

    model = gillespy2.Model(name="work")
    model.add_species(
        [gillespy2.Species(name, count, mode="discrete") for name, count in start.items()]
    )
    for number, (taken, made, rate) in enumerate(reactions):
        model.add_reaction(gillespy2.Reaction(f"r{number}", taken, made, propensity_function=rate))
    model.timespan(np.linspace(0, until, rows + 1))
    solver = gillespy2.SSACSolver(model=model, variable=False)

    def run(replicates: int) -> np.ndarray:
        return np.array(
            [each[shown] for each in solver.run(number_of_trajectories=replicates, seed=1)]
        )

    return run


def gillespy_day(size: float) -> Runner:
    reactions = [
        ({predator: 1, prey: 1}, {image: 1}, f"{rate / size:.15f} * {predator} * {prey}")
        for rate, predator, prey, image in MEALS
    ]
    return _gillespy(_counts(DAY, size), reactions, DAY_LENGTH, 1)


def gillespy_attack(size: float, until: float, rows: int) -> Runner:
    reactions = [({name: 1}, {name: 2}, name) for name in PREY]
    reactions += [({name: 1}, {}, _deaths(name, size)) for name in PREY]
    return _gillespy(_counts(PREY, size), reactions, until, rows)


def gillespy_cycle(size: float) -> Runner:
    reactions = [
        (
            dict(Counter(taken)),
            dict(Counter(made)),
            " * ".join([f"{rate / size ** (len(taken) - 1):.15f}", *taken]),
        )
        for rate, taken, made in CYCLE_REACTIONS
    ]
    return _gillespy(_counts(CYCLE, size), reactions, CYCLE_LENGTH, 1, "prey")


class Animal(mesa.Agent):
    def __init__(self, model: ForagingDay, kind: str) -> None:
        super().__init__(model)
        self.join(kind)

    def join(self, kind: str) -> None:
        self.kind = kind
        self.model.kinds[kind].append(self)


class ForagingDay(mesa.Model):
    """Gillespie's method by hand, on a list of agents for each kind."""

    def __init__(self, size: float, seed: int) -> None:
        super().__init__(rng=seed)
        self.size, self.kinds = size, {kind: [] for kind in DAY}
        for kind, count in _counts(DAY, size).items():
            for _ in range(count):
                Animal(self, kind)

    def take(self, kind: str) -> Animal:
        pool = self.kinds[kind]
        index = self.random.randrange(len(pool))
        pool[index], pool[-1] = pool[-1], pool[index]
        return pool.pop()

    def step(self) -> None:
        kinds, clock = self.kinds, 0.0
        while True:
            rates = [rate * len(kinds[a]) * len(kinds[b]) / self.size for rate, a, b, _ in MEALS]
            total = sum(rates)
            if not total or (clock := clock + self.random.expovariate(total)) > DAY_LENGTH:
                return
            _, predator, prey, image = self.random.choices(MEALS, rates)[0]
            self.take(prey).remove()
            self.take(predator).join(image)


def mesa_days(size: float, days: int) -> Runner:
    def season(seed: int) -> list[int]:
        model, mimics = ForagingDay(size, seed), []
        for _ in range(days):
            model.step()
            mimics.append(len(model.kinds["mimic"]))
            for kind, keep in (("keen", KEEP_KEEN), ("averse", KEEP_AVERSE)):
                pool, model.kinds[kind] = model.kinds[kind], []
                for predator in pool:
                    predator.join(kind if model.random.random() < keep else "naive")
        model.remove_all_agents()
        return mimics

    return lambda replicates: np.array([season(seed) for seed in range(replicates)])
