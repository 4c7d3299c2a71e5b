import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

from abm import Flow, InputError, Model, Species, where
from abm.limits.age.equilibria import equilibria_aged
from abm.limits.age.solve import solve_aged
from abm.limits.age.start import with_equilibrium_ages
from abm.rules.system.setup import prepare
from tests.limits.age import examples
from tests.limits.age.examples import one_flow

host = Species("host", ["well", "ill"], max_age=2)
endemic = one_flow(
    [host],
    [host.arrives(1), host.well.meets(host.ill, 3).becomes(host.ill)],
    {"host.well": 1, "host.ill": 0.1},
    until=2,
    record_every=0.5,
)
FORCE = brentq(lambda force: force - 3 * (2 + np.expm1(-2 * force) / force), 0.1, 10)


def test_an_endemic_disease_and_its_absence():
    present, absent = equilibria_aged(prepare(endemic))
    assert present.state == pytest.approx([2 - FORCE / 3, FORCE / 3], rel=1e-6)
    assert present.stable
    assert absent.state == pytest.approx([2, 0])
    # A rare infection lasts for what is left of a host's life.
    growth = brentq(lambda r: 3 * quad(lambda s: (2 - s) * np.exp(-r * s), 0, 2)[0] - 1, 0, 20)
    assert absent.eigenvalues[0] == pytest.approx(growth, rel=1e-5)


def test_disturbances_that_age_out_give_no_roots():
    (only,) = equilibria_aged(prepare(examples.metamorphosis))
    assert only.state == pytest.approx([1 - np.exp(-0.7), np.pi * np.exp(-0.7)])
    assert only.stable
    assert len(only.eigenvalues) == 0


def test_an_unstable_equilibrium_inside_a_cycle_is_found():
    fly = Species("fly", max_age=1)
    adults = fly.total(where(fly.age > 0.7, 1, 0))
    births = where(fly.age > 0.7, 5000, 0) * 2.0**-adults
    found = equilibria_aged(prepare(one_flow([fly], [fly.at_rate(births).leaves(1)], {"fly": 9})))
    assert found[0].state == pytest.approx([np.log2(1500) / 0.3])
    root = found[0].eigenvalues[0]
    assert root.real > 0
    renewal = (np.exp(-0.7 * root) - np.exp(-root)) / (0.3 * root) * (1 - np.log(1500))
    assert renewal == pytest.approx(1, abs=1e-5)


def test_a_conserved_species_keeps_its_density_and_gives_no_root():
    mouse, owl = Species("mouse", max_age=1), Species("owl", ["hunting", "resting"])
    rules = [
        mouse.arrives(2),
        owl.hunting.meets(mouse, 1).eats().becomes(owl.resting),
        owl.resting.at_rate(1).becomes(owl.hunting),
    ]
    (found,) = equilibria_aged(prepare(one_flow([mouse, owl], rules, {"mouse": 1, "owl": 0.7})))
    assert found.state[1:].sum() == pytest.approx(0.7)
    assert found.eigenvalues[0].real < -0.5


def test_each_state_starts_with_its_own_ages_and_stays_put():
    state = [2 - FORCE / 3, FORCE / 3]
    setup = prepare(endemic, initial=dict(zip(["host.well", "host.ill"], state, strict=True)))
    settled = solve_aged(with_equilibrium_ages(setup, ["host"]), age_bins=4)
    well = np.diff(-np.exp(-FORCE * np.linspace(0, 2, 5))) / FORCE
    assert np.abs(settled.ages - [well, 0.5 - well]).max() < 1e-4


def test_under_a_schedule_the_ages_are_those_at_the_start_of_a_pass():
    setup = with_equilibrium_ages(prepare(examples.yearly), ["bird"])
    first, second = np.exp(-0.6), np.exp(-0.2)
    growth = max(np.roots([1, -0.8 * first, -1.5 * first * second]))
    assert solve_aged(setup).states[::2, 0] == pytest.approx(growth ** np.arange(8), rel=2e-3)


def test_a_species_that_dies_out_has_no_equilibrium_ages():
    setup = prepare(examples.visitors, {"arrival": 0})
    with pytest.raises(InputError, match=r"ages of guest.*dies out.*'even'"):
        with_equilibrium_ages(setup, ["guest"])


def test_ages_that_go_round_for_ever_are_refused(monkeypatch):
    monkeypatch.setattr("abm.limits.age.start._MOST_EFFORT", 1e7)
    bird = examples.bird
    schedule = [Flow("year", [bird.at_max_age().leaves(1)], length=1)]
    model = Model("round", species=[bird], schedule=schedule, initial={"bird": 1})
    with pytest.raises(InputError, match="never settle"):
        with_equilibrium_ages(prepare(model, ages={"bird": [1, 0, 0]}), ["bird"])
