"""How an attack probability that predators learn tends to the one that Kato & Takada assume."""

import numpy as np
import pandas as pd
from common import RUNS, Study
from drawing import GREEN, GUIDE, LIMIT, PURPLE, dot, key, line, panels, whiskers

import abm
from abm.models.attack_learning.theory import Theory
from abm.plots import style

PREY = ["defended", "mimic"]


def gap(memory: int, learning_rate: float) -> float:
    """The greatest difference in a prey's density between the two models' limits."""
    values = {"memory": memory, "learning_rate": learning_rate}
    learned = abm.limit("attack-learning", parameters=values, size=1)
    assumed = abm.limit("attack-probability", parameters={"exponent": memory}, size=1)
    return (learned[PREY] - assumed[PREY]).abs().max(axis=None)


@style()
def main() -> None:
    study = Study(__doc__)
    quick = {"replicates": 16, "sweep": {"learning_rate": [0.3, 10]}}
    result = abm.run(RUNS / "attack-learning-rates.toml", **study.pick({}, quick))
    figure, (left, right) = panels(1, 2, 3.4)
    gaps, entries = pd.DataFrame(index=pd.Index(10.0 ** np.arange(-1, 5), name="learning_rate")), {}
    for shade, (memory, agents) in zip(
        (GREEN, PURPLE), result.agents.groupby("memory"), strict=True
    ):
        keen = agents["predator.keen"] / agents["predator"]
        whiskers(left, keen.groupby(agents["learning_rate"]), shade)
        rates, shares = np.geomspace(0.2, 150, 30), []
        for rate in rates:
            settled = Theory(memory=memory, learning_rate=rate).settled()
            shares.append(settled.attack_probability(*settled.coexistence()[0][:2]))
        left.plot(rates, shares, **LIMIT)
        fast = Theory(memory=memory).fast_learning()
        left.axhline(fast.attack_probability(*fast.coexistence()[0][:2]), **GUIDE)
        gaps[f"memory {memory}"] = [gap(memory, rate) for rate in gaps.index]
        right.plot(gaps[f"memory {memory}"], "s-", color=shade)
        entries[f"memory {memory}"] = dot(shade)
    left.set(title=f"a  Agents at size {result.experiment.size:g}, at equilibrium", ylim=0)
    left.set_ylabel("share of predators that are keen")
    right.set(title="b  The gap between the two limits", yscale="log")
    right.set_ylabel("greatest difference in prey density")
    for panel in (left, right):
        panel.set(xscale="log", xlabel=r"learning rate, $\lambda$")
    key(figure, entries | {"limit": line(**LIMIT), r"$\phi$ of attack-probability": line(**GUIDE)})
    study.figure("attack-learning", figure, docs=True)
    study.table("gaps", gaps.reset_index(), "The gap between the two limits", digits=3)


if __name__ == "__main__":
    main()
