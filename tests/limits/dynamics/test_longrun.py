import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from abm import Flow, Poisson, Pulse, Species, exp
from abm.limits.choice import limit_of
from abm.limits.solve import solve
from abm.models.broods.theory import Theory
from tests.limits.cases import a, b, c, flow, made, named, rosenzweig_macarthur, yearly

LOSERS = tuple(f"prey.brood{j}" for j in range(1, 5))


def long_run(setup, horizon=None):
    return limit_of(setup).long_run(horizon)


def logistic_map(rate):
    return made(yearly(rate * (1 - a.density)), a=0.3)


class TestBroods:
    def test_by_default_all_broods_settle_at_one_density(self):
        found = long_run(named("broods"))
        assert (found.kind, found.period, found.excluded) == ("equilibrium", None, ())
        assert found.states[:, -2:] == pytest.approx(np.array([[2.435140, 0.908283]]), abs=1e-6)

    def test_one_brood_excludes_the_others(self):
        found = long_run(named("broods:one-brood"))
        assert (found.kind, found.survivors) == ("equilibrium", ("prey.brood0", "predator"))
        assert found.excluded == LOSERS
        assert found.states[0, -2] == pytest.approx(5.765730, abs=1e-6)
        per_generation = [5 * found.invasion[name] for name in LOSERS]
        assert per_generation == pytest.approx([-20.15, -8.93, -3.32, -0.519], abs=5e-3)
        assert "Broods 1, 2, 3 and 4 of 'prey' are excluded" in found.sentence

    def test_the_cycle_has_seven_generations(self):
        found = long_run(named("broods:cycle"))
        assert (found.kind, found.period, found.excluded) == ("cycle", 35, LOSERS)
        assert "35 years, or 7 generations" in found.sentence
        expected = Theory("cycle").invasion_exponents(generations=280)[1:]
        assert [5 * found.invasion[name] for name in LOSERS] == pytest.approx(list(expected))

    def test_chaos(self):
        found = long_run(named("broods:chaos"))
        assert (found.kind, found.excluded) == ("chaos", ("prey.brood1",))
        assert found.lyapunov == pytest.approx(0.04, abs=0.005)

    def test_cicada_would_pass_for_settled_in_doubles_but_is_not(self):
        found = long_run(named("broods:cicada"))
        assert found.kind == "turnover"
        assert found.returning
        assert all(found.invasion[name] > 0 for name in found.returning)
        path = solve(named("broods:cicada", found.time))
        underflowed = found.setup.membership(0)[
            found.setup.system.columns.index(found.returning[0])
        ]
        assert not (path.states[-1] * underflowed).any()
        assert np.isfinite(path.logs[-1][underflowed > 0]).any()

    def test_an_absent_predator_could_invade(self):
        found = long_run(named("broods", initial={"predator": 0}))
        assert (found.kind, found.excluded, found.unstable) == ("equilibrium", (), False)
        assert found.invasion == {"predator": pytest.approx(math.log(0.2 + 0.5 * 3.9152))}
        assert "'predator' is absent, but could invade" in found.sentence

    def test_a_brood_that_starts_below_any_double_is_waited_for(self):
        found = long_run(named("broods", initial={"adults": [2, 2, 2, 2, 1e-300]}))
        assert (found.kind, found.invasion) == ("equilibrium", {})


class TestMaps:
    @pytest.mark.parametrize(
        ("rate", "kind", "period", "exponent"),
        [
            (0.5, "extinction", None, math.log(0.5)),
            (2.5, "equilibrium", None, math.log(0.5)),
            (2.99, "equilibrium", None, math.log(0.99)),
            (3.2, "cycle", 2, math.log(abs(4 + 2 * 3.2 - 3.2**2)) / 2),
        ],
    )
    def test_the_logistic_map_where_it_is_regular(self, rate, kind, period, exponent):
        found = long_run(logistic_map(rate))
        assert (found.kind, found.period) == (kind, period)
        assert found.lyapunov == pytest.approx(exponent, abs=1e-5)

    @pytest.mark.parametrize(("rate", "period"), [(3.5, 4), (3.56, 8), (3.83, 3)])
    def test_longer_cycles(self, rate, period):
        assert long_run(logistic_map(rate)).period == period

    def test_the_chaotic_ricker_map_has_the_mean_log_slope_as_its_exponent(self):
        x, slopes = 0.3, []
        for _ in range(100_000):
            slopes.append(3 * (1 - x) + math.log(abs(1 - 3 * x)))
            x *= math.exp(3 * (1 - x))
        found = long_run(made(yearly(exp(3 * (1 - a.density))), a=0.3))
        assert found.kind == "chaos"
        assert found.lyapunov == pytest.approx(np.mean(slopes), abs=0.03)

    def test_an_invariant_circle_is_not_chaos(self):
        delayed = [
            a.each.leaves(Poisson(2.1 * (1 - b.density))).leaves(1, of=b).dies(),
            b.each.dies(),
        ]
        found = long_run(made(Pulse("year", delayed), a=0.4, b=0.4), horizon=3000)
        assert found.kind == "quasiperiodic"
        assert found.lyapunov == pytest.approx(0, abs=2e-3)

    def test_a_slow_approach_is_left_unsettled(self):
        found = long_run(logistic_map(3), horizon=500)
        assert found.kind == "unsettled"
        assert "not settled after 500" in found.sentence

    def test_a_start_on_an_unstable_equilibrium_is_called_that(self):
        found = long_run(made(yearly(exp(3 * (1 - a.density))), a=1), horizon=50)
        assert (found.kind, found.unstable) == ("equilibrium", True)
        assert found.lyapunov == pytest.approx(math.log(2))

    @pytest.mark.parametrize(("seeds", "survivors"), [(3, ("a", "b")), (0.5, ())])
    def test_an_annual_plant_counts_as_present_while_its_seeds_are(self, seeds, survivors):
        spring = Pulse("spring", [b.each.leaves(1, of=a).dies()])
        autumn = Pulse("autumn", [a.each.leaves(Poisson(seeds / (1 + a.density)), of=b).dies()])
        assert long_run(made([spring, autumn], a=1, b=0)).survivors == survivors

    def test_the_growing_swings_of_nicholson_and_bailey_never_settle(self):
        attacked = a.chance(1 - exp(-b.density)).dies().leaves(1, of=b)
        year = Pulse("year", [attacked, a.each.leaves(2).dies(), b.each.dies()])
        assert long_run(made(year, a=1, b=1), horizon=2000).kind in ("turnover", "unsettled")

    def test_growth_without_bound(self):
        assert long_run(made(yearly(2), a=1)).kind == "unbounded"

    def test_prey_that_are_eaten_up_leave_a_constant_predator(self):
        found = long_run(named("search-image:fig3b", day_length=math.inf))
        assert (found.kind, found.excluded) == ("extinction", ("defended", "mimic"))
        assert found.invasion == {"defended": -math.inf, "mimic": -math.inf}


class TestFlows:
    def test_an_equilibrium_has_its_leading_eigenvalue_as_its_exponent(self):
        found = long_run(named("attack-probability"))
        assert (found.kind, found.lyapunov) == ("equilibrium", pytest.approx(-0.743, abs=1e-3))

    @pytest.mark.parametrize(("horizon", "kind"), [(10, "unsettled"), (100, "equilibrium")])
    def test_a_horizon_must_leave_time_to_settle(self, horizon, kind):
        found = long_run(named("attack-probability"), horizon=horizon)
        assert (found.kind, found.time) == (kind, horizon)

    def test_the_start_picks_the_basin(self):
        found = long_run(named("attack-probability:bistable", initial={"defended": 0.3}))
        assert found.excluded == ("defended",)
        assert found.invasion == {"defended": pytest.approx(1 - 1.5)}

    @pytest.mark.parametrize("capacity", [3, 20])
    def test_the_period_of_a_limit_cycle(self, capacity):
        def per_head(_, logs):
            prey, predator = np.exp(logs)
            return [1 - prey / capacity - predator / (1 + prey), 0.8 * prey / (1 + prey) - 0.3]

        options = {"rtol": 1e-10, "atol": 1e-10, "method": "DOP853", "events": lambda _, y: y[0]}
        crossed = solve_ivp(per_head, (0, 700), [0.1, 0], **options).t_events[0]
        found = long_run(made(rosenzweig_macarthur(capacity), a=1, b=1))
        assert (found.kind, found.lyapunov, found.excluded) == ("cycle", 0, ())
        assert found.period == pytest.approx(crossed[-1] - crossed[-3], rel=1e-6)

    def test_a_weakly_damped_swing_is_no_cycle(self):
        assert long_run(made(rosenzweig_macarthur(2.18), a=1, b=1)).kind == "equilibrium"

    def test_an_invader_of_a_cycle_grows_by_its_mean_rate(self):
        """In Lotka and Volterra's cycle the prey's mean is its equilibrium, here 0.5."""
        rules = [a.at_rate(1).leaves(1), b.meets(a, rate=1).eats().leaves(1), b.at_rate(0.5).dies()]
        rules += [c.meets(a, rate=3).eats().leaves(1), c.at_rate(1).dies()]
        found = long_run(made(flow(*rules), a=1, b=1, c=0))
        assert (found.kind, found.invasion) == ("cycle", {"c": pytest.approx(0.5, rel=1e-6)})

    def test_an_invader_with_states_grows_by_its_leading_eigenvalue(self):
        fish = Species("fish", states=["young", "grown"])
        rules = [fish.young.at_rate(1).advances(), fish.grown.at_rate(2).leaves(1)]
        found = long_run(made(flow(*rules, fish.at_rate(0.3).dies()), 1, [fish], fish=0))
        assert found.invasion == {"fish": pytest.approx(1 - 0.3)}

    def test_an_invader_whose_rate_has_no_value_gets_no_exponent(self):
        rules = [a.at_rate(1).dies(), b.at_rate(b.density / a.density).dies()]
        found = long_run(made(flow(*rules), a=0, b=0))
        assert found.invasion["a"] == pytest.approx(-1)
        assert math.isnan(found.invasion["b"])

    def test_three_competitors_take_turns_for_ever_longer(self):
        """May and Leonard's heteroclinic cycle, which in doubles ends with one winner."""
        rules = [
            [
                x.at_rate(1).leaves(1),
                x.at_rate(x.density + 0.6 * y.density + 1.6 * z.density).dies(),
            ]
            for x, y, z in [(a, b, c), (b, c, a), (c, a, b)]
        ]
        found = long_run(made(flow(*rules), a=0.3, b=0.2, c=0.1))
        assert found.kind == "turnover"
        assert found.deepest < -308

    def test_a_slow_process_is_waited_for(self):
        rules = [a.at_rate(1e-8).dies(), b.arrives(1), b.at_rate(1).dies()]
        assert long_run(made(flow(*rules), a=1, b=0)).excluded == ("a",)

    @pytest.mark.slow
    def test_a_food_chain_is_chaotic(self):
        """Hastings and Powell's chain, against the tangent equations as SciPy solves them."""

        def rates(y):
            first, second = 5 * y[0] * y[1] / (1 + 3 * y[0]), 0.1 * y[1] * y[2] / (1 + 2 * y[1])
            return np.array(
                [y[0] * (1 - y[0]) - first, first - second - 0.4 * y[1], second - 0.01 * y[2]]
            )

        def with_tangent(_, y):
            change = rates(y[:3] + 1e-20j * y[3:6])
            growth = y[3:6] @ change.imag * 1e20 / (y[3:6] @ y[3:6])
            return [*change.real, *(change.imag * 1e20 - growth * y[3:6]), growth]

        start = [0.8, 0.2, 9, 1, 0, 0, 0]
        expected = solve_ivp(with_tangent, (0, 15_000), start, "DOP853", rtol=1e-7, atol=1e-9).y[
            6, -1
        ]
        chain = flow(
            a.at_rate(1).leaves(1),
            a.at_rate(a.density).dies(),
            b.meets(a, rate=5 / (1 + 3 * a.density)).eats().leaves(1),
            c.meets(b, rate=0.1 / (1 + 2 * b.density)).eats().leaves(1),
            b.at_rate(0.4).dies(),
            c.at_rate(0.01).dies(),
        )
        found = long_run(made(chain, until=100, a=0.8, b=0.2, c=9))
        assert found.kind == "chaos"
        assert found.lyapunov == pytest.approx(expected / 15_000, rel=0.25)


@pytest.mark.slow
class TestContinuousAge:
    def test_an_equilibrium(self):
        found = long_run(named("age-structure"))
        assert (found.kind, found.lyapunov) == ("equilibrium", pytest.approx(-0.24846, abs=1e-4))

    def test_a_schedule_with_a_cycle(self):
        annual = Species("annual", max_age=1.5)
        seeds = Pulse("autumn", [annual.each.leaves(Poisson(exp(2.2 - annual.density))).dies()])
        summer = Flow("summer", [annual.at_rate(0.1 * annual.age).dies()], length=1)
        found = long_run(made([summer, seeds], 1, [annual], annual=1))
        assert (found.kind, found.period) == ("cycle", 2)

    def test_a_cycle_has_the_period_of_the_ode_where_age_changes_nothing(self):
        """Prey die of other causes so young that their greatest age does not matter."""

        def rules(prey):
            return flow(
                prey.at_rate(3).leaves(1),
                prey.at_rate(2 + prey.density / 3).dies(),
                b.meets(prey, rate=1 / (1 + prey.density)).eats().leaves(Poisson(0.8)),
                b.at_rate(0.3).dies(),
            )

        aged = Species("a", max_age=4)
        found = long_run(made(rules(aged), 1, [aged, b], a=1, b=1), horizon=320)
        assert found.kind == "cycle"
        assert found.period == pytest.approx(long_run(made(rules(a), a=1, b=1)).period, rel=2e-3)
