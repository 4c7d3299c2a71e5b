"""Each figure is held to the result's own tables, or to a closed form."""

import numpy as np
import pytest

import abm
from abm.display.core.style import INK
from abm.display.figures.nullclines import changes
from abm.limits.choice import limit_of
from abm.rules.system.setup import prepare
from tests.display.drawn import collisions, edges, legend, lines, panel, result, titles

plots = abm.plots
BISTABLE = "attack-probability:bistable"


def by_run(found, column):
    return found.agents[column].to_numpy().reshape(found.experiment.replicates, -1)


def test_trajectories_draw_runs_mean_band_and_limit():
    found = result("search-image")
    counts, axes = by_run(found, "mimic"), panel(plots.trajectories(found, samples=2), "mimic")
    assert np.array_equal([run[:, 1] for run in lines(axes, linewidth=0.6)], counts[:2])
    ((times, mean),) = np.transpose(lines(axes, linewidth=2), (0, 2, 1))
    assert np.allclose(times, found.limit["time"]) and np.allclose(mean, counts.mean(0))
    assert np.allclose(lines(axes, color=INK)[0][:, 1], found.limit["mimic"])
    assert np.allclose(
        edges(axes.collections[0], times[3]), np.quantile(counts[:, 3], [0.025, 0.975])
    )
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("time (years)", "individuals")


def test_the_predicted_band_is_that_of_a_known_law():
    ant = abm.Species("ant")
    flow = abm.Flow("life", [ant.at_rate(1).dies()])
    model = abm.Model("decay", species=[ant], schedule=flow, initial={"ant": 1}, until=2)
    found = abm.run(
        model, size=100, replicates=8, seed=1, record_every=0.25, engine="mesa", workers=1
    )
    axes = panel(plots.trajectories(found), "ant: runs minus limit")
    times, upper = lines(axes, color=INK)[-1].T
    alive = np.exp(-times)  # the survivors are binomial
    assert np.allclose(upper, 1.96 * np.sqrt(100 * alive * (1 - alive)), rtol=1e-3)


def test_a_constant_species_is_named_and_not_drawn():
    figure = plots.trajectories(result("search-image"))
    assert "predator" not in titles(figure) and "predator (20)" in figure.caption


def test_one_stage_of_each_season():
    figure = plots.trajectories(result("search-image"), stage="dusk")
    limit = result("search-image").limit.query("stage == 'dusk' and time in (1, 2)")
    assert np.allclose(lines(panel(figure, "mimic"), color=INK)[0], limit[["time", "mimic"]])


def test_states_through_the_chosen_season():
    found = result("search-image")
    axes = panel(plots.states(found, season=2), "predator at each dusk")
    dusks = found.agents.query("stage == 'dusk' and time > 1")
    (line,) = lines(axes, color=plots.colour(found.model, "predator.averse"))
    assert line[:, 0].tolist() == [1, 2, 3, 4, 5, 6]
    assert np.allclose(line[:, 1], dusks.groupby("time")["predator.averse"].mean())


def test_within_a_day_the_agents_stand_beside_the_limit():
    found = result("search-image")
    day = found.within[found.within["time"] == found.within["time"].min()]
    figure = plots.within(found)
    assert titles(figure) == ["predator, naive", "predator, keen", "predator, averse"]
    for title, column in zip(titles(figure), day.columns[-3:], strict=True):
        (means,) = lines(panel(figure, title), marker="o")
        assert np.allclose(means, day.groupby("elapsed")[column].mean().reset_index())
    clock, naive = panel(figure, "predator, naive").lines[-1].get_xydata().T
    assert (
        np.allclose(naive, 20 * np.exp(-150 * clock), atol=0.1) and naive[-1] < 0.5 < 19 < naive[0]
    )
    assert not collisions(figure)
    assert titles(plots.states(found)) == ["inside dusk 1", "other species"]
    assert "number 6" in plots.within(found, number=6).caption
    with pytest.raises(abm.InputError, match="inside 'dusk' 1, 2 and 6"):
        plots.within(found, number=3)
    with pytest.raises(abm.InputError, match="no rows inside a flow"):
        plots.within(result("broods"))


def test_counts_that_jump_from_year_to_year_are_not_joined():
    spiky = abm.run("broods:one-brood", size=50, until=60, replicates=3, seed=1, workers=1)
    for found, joined in ((spiky, False), (result("broods"), True)):
        drawn = panel(plots.trajectories(found), "prey, adult").lines
        assert {line.get_linestyle() != "None" for line in drawn} == {joined}


def test_where_only_states_change_they_are_drawn():
    host = abm.Species("host", states=["well", "sick"])
    flow = abm.Flow("life", [host.well.at_rate(1).becomes(host.sick)])
    model = abm.Model("ail", species=[host], schedule=flow, initial={"host": 1}, until=1)
    found = abm.run(model, size=50, replicates=4, seed=1, engine="mesa", workers=1)
    assert titles(plots.trajectories(found))[::2] == ["host, well", "host, sick"]


def test_end_states_alone_give_histograms():
    found = abm.run("broods", size=200, until=5, record="end", replicates=30, seed=1, workers=1)
    axes = panel(plots.trajectories(found), "predator")
    for bar in axes.patches:
        inside = found.agents["predator"].between(bar.get_x(), bar.get_x() + bar.get_width())
        assert bar.get_height() == inside.sum()
    assert sum(bar.get_height() for bar in axes.patches) == 30
    (limit,) = abm.verdict(found).course.query("column == 'predator'")["limit"]
    assert axes.lines[0].get_xdata()[0] == limit


def test_the_calendar_puts_each_emergence_in_its_brood_and_year():
    found = result("broods:one-brood")
    axes, adults = panel(plots.calendar(found), "prey: one run"), by_run(found, "adults")[0]
    years, broods = axes.collections[0].get_offsets().T
    assert years.tolist() == np.flatnonzero(adults).tolist() and np.array_equal(broods, years % 5)
    areas, large = axes.collections[0].get_sizes(), adults[adults > 0] > 50
    assert np.ptp((areas / adults[adults > 0])[large]) < 1e-9 and large.sum() > 2
    (empty,) = lines(axes, marker="x")
    assert len(empty) and empty[:, 0].tolist() == np.flatnonzero(adults == 0).tolist()


def test_cohorts_show_states_ages_and_broods_on_one_time_axis():
    found = result("community")
    figure = plots.cohorts(found)
    assert titles(figure)[::2] == [f"{s}: one run" for s in ("predator", "model species", "mimic")]
    assert len({panel(figure, title).get_xlim() for title in titles(figure)}) == 1
    winters = found.agents.query("replicate == 0 and stage != 'dusk'")
    cells, drawn = panel(figure, "mimic: one run").collections[0], np.zeros((5, 3))
    for cell, count in zip(cells.get_paths(), cells.get_array(), strict=True):
        time, age = cell.vertices[:4].mean(0)
        drawn[int(time), round(age) - 1] = count
    assert np.array_equal(drawn, winters[["mimic.age1", "mimic.age2", "mimic.adult"]])


def test_ages_add_up_to_the_counts():
    found = result("age-structure")
    figure = plots.ages(found)
    agents, limit = (panel(figure, f"prey: {v}").collections[0] for v in ("mean of runs", "limit"))
    assert np.allclose(agents.get_array().sum(0), by_run(found, "prey").mean(0))
    assert np.allclose(limit.get_array().sum(0), found.limit["prey"], rtol=1e-3)
    assert agents.get_clim() == limit.get_clim()
    assert np.allclose(limit.get_array()[:, 0], 40 * 5 / 20)  # an even start
    assert np.allclose(lines(panel(figure, "time 1"))[0][:, 1], limit.get_array()[:, -1])


def test_the_phase_plane_marks_the_known_equilibria():
    (axes,) = plots.phase_plane(result(BISTABLE)).axes
    (stable,), (unstable,) = (
        lines(axes, markersize=8, markerfacecolor=c) for c in (INK, "#ffffff")
    )
    assert np.allclose(sorted(stable.tolist()), [[0, 50], [345.3857, 89.6924]], atol=1e-3)
    assert np.isclose(unstable, [45.2393, 69.6826]).all(axis=1).any()
    ends = np.column_stack([by_run(result(BISTABLE), c)[:, -1] for c in ("defended", "mimic")])
    assert np.array_equal(axes.lines[0].get_xydata(), ends)


def test_nullclines_solve_the_papers_equations():
    (axes,) = plots.phase_plane(result(BISTABLE)).axes
    (x, y), (u, v) = (curve.get_paths()[0].vertices.T / 100 for curve in axes.collections[:2])
    assert np.median(np.abs(1 - x / 5 - 1.5 * y / (x + y))) < 1e-3 and len(x) > 50
    assert np.median(np.abs(1 - v - 0.5 * v / (u + v))) < 1e-3 and len(u) > 50


def test_nullclines_of_broods_hold_the_juveniles_steady():
    (axes,) = plots.phase_plane(result("broods")).axes
    (a, p), (b, q) = (curve.get_paths()[0].vertices.T / 200 for curve in axes.collections[:2])
    escapes = np.exp(-p)
    assert np.abs(0.8**5 * 15 * escapes / (1 + a * escapes) - 1).max() < 0.01
    assert np.abs(0.2 + 0.5 * b * -np.expm1(-q) / q - 1).max() < 0.01


def test_hidden_states_give_the_textbook_nullclines():
    prey, wolf = abm.Species("prey"), abm.Species("wolf", states=["searching", "handling"])
    rules = [
        prey.at_rate(1).leaves(1),
        prey.at_rate(prey.density / 4).dies(),
        wolf.searching.meets(prey, rate=2).eats().becomes(wolf.handling),
        wolf.handling.at_rate(2).becomes(wolf.searching),
        wolf.handling.at_rate(1).leaves(1, of=wolf.searching),
        wolf.at_rate(0.4).dies(),
    ]
    start = {"prey": 1, "wolf": 0.5}
    model = abm.Model("wolves", species=[prey, wolf], schedule=abm.Flow("f", rules), initial=start)
    x = np.geomspace(1e-3, 4, 30)
    for wolves in (1e-4, 1):
        setup, plane = prepare(model), np.column_stack([x, 0 * x + wolves])
        rates, settled = changes(setup, limit_of(setup).restarts, ("prey", "wolf"), plane)
        # Where wolves are steady, 2 x searching = 2.4 handling, and handling = 0.4 of all.
        assert settled and np.array_equal(rates[:, 1] > 0, x > 0.8)


def test_extinction_climbs_to_the_share_of_runs_at_zero():
    found = result(BISTABLE)
    share, axes = (by_run(found, "defended") == 0).mean(0), plots.extinction(found).axes[0]
    times, drawn = lines(axes, color=plots.colour(found.model, "defended"))[0].T
    assert 0 < share[-1] < 1 and np.allclose(drawn, 100 * share[times.astype(int)])
    low, high = edges(axes.collections[0], 40)
    assert low < 100 * share[-1] < high


def test_extinction_by_brood():
    found = result("broods:one-brood")
    shares = panel(plots.extinction(found), "broods of prey").images[0].get_array()[:, -1]
    lost = [100 * (by_run(found, f"prey.brood{j}")[:, -1] == 0).mean() for j in range(5)]
    assert np.allclose(shares, lost) and max(lost) > 0


def test_evidence_is_the_verdicts_own():
    found = result(BISTABLE)
    figure, judged = plots.evidence(found), abm.verdict(found)
    course = judged.course.query("column == 'mimic'").dropna(subset="gap")
    (line,) = lines(figure.axes[0], color=plots.colour(found.model, "mimic"))
    assert np.allclose(line, course[["time", "gap"]])
    assert f"runs leave at {judged.since:g}" in legend(figure)


@pytest.mark.parametrize(
    ("draw", "name"),
    [
        (plots.trajectories, "search-image"),
        (plots.states, "search-image"),
        (plots.calendar, "community"),
        (plots.cohorts, "community"),
        (plots.ages, "age-structure"),
        (plots.phase_plane, BISTABLE),
        (plots.extinction, "broods:one-brood"),
        (plots.evidence, BISTABLE),
    ],
)
def test_no_text_overlaps_or_is_cut_off(draw, name):
    assert collisions(draw(result(name))) == []


def test_that_check_sees_an_overlap():
    figure = plots.extinction(result("broods"))
    figure.axes[0].set_xticks([1, 1.01], ["one", "other"])
    assert collisions(figure) == [("one", "other")]


@pytest.mark.parametrize(
    ("draw", "options", "message"),
    [
        (plots.trajectories, {"columns": ["mimik"]}, "Did you mean 'mimic'"),
        (plots.trajectories, {"stage": "dust"}, "Did you mean 'dusk'"),
        (plots.trajectories, {"samples": -1}, "samples = -1"),
        (plots.states, {"season": 3}, "from 1 to 2"),
        (plots.states, {"species": "mimic"}, "predator"),
        (plots.calendar, {}, "several broods"),
        (plots.ages, {}, "max_age"),
        (plots.phase_plane, {"columns": ["mimic"]}, "two different"),
        (plots.sweep, {}, "not a sweep"),
        (plots.convergence, {}, "abm.converge"),
        (plots.sensitivity, {}, "abm.sensitivity"),
    ],
)
def test_a_figure_that_makes_no_sense_says_why(draw, options, message):
    with pytest.raises(abm.InputError, match=message):
        draw(result("search-image"), **options)
