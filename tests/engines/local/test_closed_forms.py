"""Known values for large grids, which only the compiled engine can reach in a test."""

import numpy as np
import pytest

from abm import Flow, Grid, Model, Parameters, Species, where
from abm.engines.simulate import simulate
from abm.rules.system.setup import prepare
from tests.statistics import LEVEL, p_mean

p, site, walker = Parameters(contact=1), Species("site", ["full", "empty"]), Species("walker")


def test_the_mean_squared_distance_is_the_rate_times_the_time():
    land = Grid(61, 61)
    start = {"walker": where((land.x == 30) & (land.y == 30), 1, 0)}
    steps = Flow("f", [walker.at_rate(3).disperses()])
    model = Model("walk", species=[walker], schedule=steps, initial=start, space=land)
    setup = prepare(model, until=5, record_every=5)
    runs = simulate(setup, "exact", size=20_000, seed=1, replicates=range(1), mapped=(1,))
    y, x = np.divmod(np.repeat(np.arange(61**2), runs.places[0, 0, :, 0]), 61)
    squares = (x - 30) ** 2 + (y - 30) ** 2
    assert p_mean(squares, 15) > LEVEL > p_mean(squares, 15.75)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "critical", "exponent"),
    [((20_000, 1), 3.29785, 0.1595), ((300, 300), 1.64877, 0.451)],
)
def test_the_contact_process_decays_as_a_power_only_at_its_critical_rate(shape, critical, exponent):
    """That of directed percolation, here between times 10 and 100, and so only within a sixth."""
    rules = [
        site.full.meets(site.empty, rate=p.contact, nearby=True).partner_becomes(site.full),
        site.full.at_rate(1).becomes(site.empty),
    ]
    given = {"initial": {"site.full": 1}, "space": Grid(*shape, edges="wrapped")}
    model = Model("contact", species=[site], parameters=p, schedule=Flow("f", rules), **given)

    def decay(contact):
        setup = prepare(model, {"contact": contact}, until=100, record_every=10)
        full = simulate(setup, "exact", size=1, seed=1, replicates=range(1)).counts[0, :, 0]
        return np.log10(full[1] / full[10]) / exponent

    below, at, above = (decay(critical * by) for by in (0.95, 1, 1.05))
    assert below > 7 / 6 > at > 5 / 6 > above
