"""A rate whose branches are huge outside their own ages must not drown a run in proposals."""

import numpy as np
import pytest

import abm
from tests.statistics import LEVEL, p_mean

fish = abm.Species("fish", max_age=1)
HAZARD = abm.where(fish.age < 0.99, 0.5, 20 * ((fish.age - 0.99) / 0.01) ** 6)
MODEL = abm.Model(
    "steep", species=[fish], schedule=abm.Flow("life", [fish.at_rate(HAZARD).dies()]), initial={}
)


@pytest.mark.parametrize("engine", ["exact", "mesa"])
def test_a_steep_old_age_has_its_survival_curve(engine):
    settings = {"initial": {"fish": 1}, "until": 0.5, "record_every": 0.5, "size": 1000}
    table = abm.run(MODEL, engine=engine, replicates=8, seed=1, workers=1, **settings).agents
    age = (np.arange(500) + 0.5) / 1000  # of the founders that stay below the greatest age
    old = np.maximum(age + 0.5 - 0.99, 0)
    survivors = np.exp(-0.5 * (0.5 - old) - 0.2 / 7 * (old / 0.01) ** 7).sum()
    left = table.query("time == 0.5")["fish"]
    assert p_mean(left, survivors) > LEVEL > p_mean(left, 1.1 * survivors)
