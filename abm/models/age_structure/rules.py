"""The rules of `age-structure`. The paper gives the profiles' shapes, but not their numbers."""

from abm import Flow, Model, Parameter, Parameters, Species, exp, where
from abm.hints import Expr
from abm.models.age_structure.scenarios import SCENARIOS


def _age(meaning: str, symbol: str) -> Parameter:
    return Parameter(0.5, meaning, symbol, range=(0.01, 0.99), source="ours")


# fmt: off
p = Parameters(
    birth_peak=Parameter(5.5, "greatest birth rate", "B_M", source="ours"),
    birth_age=Parameter(0.5, "age of the greatest birth rate", "x_b", range=(0, 1), source="ours"),
    birth_width=Parameter(0.2, "spread of births over age", "s_b", positive=True, source="ours"),
    death_min=Parameter(0.5, "least death rate", "D_m", source="ours"),
    death_age=_age("age of the least death rate", "x_d"),
    death_young=Parameter(5, "extra deaths of newborns, relative", "d_0", source="ours"),
    death_old=Parameter(20, "extra deaths of the oldest, relative", "d_1", source="ours"),
    risk_min=Parameter(2, "least predation pressure", "P_m", source="ours"),
    risk_age=_age("age of the least predation pressure", "x_p"),
    risk_young=Parameter(0.5, "extra pressure on newborns, relative", "p_0", source="ours"),
    risk_old=Parameter(0.5, "extra pressure on the oldest, relative", "p_1", source="ours"),
    base_capacity=Parameter(0.2, "predators that other food supports", "K_0",
                            positive=True, source="paper"),
    prey_value=Parameter(0.01, "worth of the prey as food", r"\kappa", source="paper"),
    predator_growth=Parameter(0.5, "birth rate of a predator", r"\beta_2", source="paper"),
    replace_oldest=Parameter(False, "whether a newborn replaces each prey that reaches age 1",
                             source="ours"),
)
# fmt: on

prey, predator = Species("prey", max_age=1, symbol="N_1"), Species("predator", symbol="N_2")


def _trough(least: Expr, at: Expr, young: Expr, old: Expr, power: int) -> Expr:
    """Eqs. 12 and 13: lowest at one age, and rising towards birth and the greatest age."""
    early, late = (at - prey.age) / at, (prey.age - at) / (1 - at)
    return least * (1 + where(prey.age < at, young * early**power, old * late**power))


_bell = exp(-((prey.age - p.birth_age) ** 2) / (2 * p.birth_width**2))
birth = (p.birth_peak * _bell).called("birth", r"\beta")  # eq. 11
death = _trough(p.death_min, p.death_age, p.death_young, p.death_old, 6).called("death", r"\delta")
risk = _trough(p.risk_min, p.risk_age, p.risk_young, p.risk_old, 4).called("risk", "p")
capacity = (p.base_capacity + p.prey_value * prey.total(risk)).called("capacity", "K")

life = [
    prey.at_rate(birth).leaves(1),
    prey.at_rate(death).dies(),
    predator.meets(prey, rate=risk).eats(),
    prey.at_max_age().leaves(p.replace_oldest),
    predator.at_rate(p.predator_growth).leaves(1),
    predator.at_rate(p.predator_growth * predator.density / capacity).dies(),
]

model = Model(
    "age-structure",
    species=[prey, predator],
    parameters=p,
    schedule=Flow("flow", life),
    initial={"prey": 5, "predator": 0.5},
    scenarios=SCENARIOS,
    size=500,
    until=20,
    record_every=0.1,
    time_unit="prey lifespans",
    about="Prey breed, die and are eaten at rates that depend on their age",
    citation="Komori, Hirata, Satoh & Itoh (accepted 2002), On the predator-prey dynamics: "
    "considering the age-dependent outlivability of the prey",
)
