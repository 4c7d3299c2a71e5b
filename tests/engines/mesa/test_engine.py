"""What the Mesa engine does without continuous age, against exact laws."""

import gc
import math
import subprocess
import sys
import weakref
from collections import Counter
from dataclasses import replace

import mesa
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import abm
from abm import Flow, Poisson, Pulse, RunError, Species, exp, log, minimum
from abm.engines.core import failures
from abm.engines.core.history import NOBODY
from abm.engines.mesa.engine import run, trace
from abm.engines.mesa.model import AgentModel, resettable
from abm.models import NAMES
from tests.engines.mesa.cases import SMALL, job_of, model_of

a, b = Species("a"), Species("b", states=["x", "y"])


def binomial_p(runs, compartment, trials, chance):
    total = int(runs.counts[:, -1, compartment].sum())
    return stats.binomtest(total, trials * len(runs.counts), chance).pvalue


def test_survivors_of_a_flow_are_binomial_and_a_rate_five_percent_off_is_not():
    runs = run(job_of(model_of(Flow("f", [a.at_rate(1).dies()]), {a: 1}), 1000, 30, until=1))
    assert binomial_p(runs, 0, 1000, math.exp(-1)) > 1e-4
    assert binomial_p(runs, 0, 1000, math.exp(-1.05)) < 1e-4


def test_one_pair_within_a_species_meets_at_rate_over_size():
    model = model_of(Flow("f", [a.meets(a, rate=2).eats()]), {a: 1}, record_every=1)
    left = run(job_of(model, 2, 600, until=1)).counts[:, -1, 0]
    assert set(left) == {1, 2}  # nobody meets itself
    assert stats.binomtest(int(sum(left == 2)), 600, math.exp(-1)).pvalue > 1e-4
    assert stats.binomtest(int(sum(left == 2)), 600, math.exp(-2)).pvalue < 1e-4


def test_a_pulse_reads_the_state_before_it_and_leaves_alone_what_it_makes():
    rules = [
        b.x.chance(0.5).becomes(b.y),
        b.x.chance(b.x.density / 2).leaves(1, of=b.y).dies(),
        b.y.each.dies(),
        a.immigrates(b.density * 3),
        a.each.dies(),
    ]
    runs = run(job_of(model_of(Pulse("p", rules), {a: 1, b: 1}), 500, 8, until=1))
    assert binomial_p(runs, 1, 500, 0.25) > 1e-4
    assert (runs.counts[:, -1, 1:].sum(axis=1) == 500).all()
    assert 1e-4 < stats.poisson(8 * 1500).cdf(runs.counts[:, -1, 0].sum()) < 1 - 1e-4


@pytest.mark.parametrize("name", NAMES)
def test_replaying_a_history_gives_the_counts_and_tracking_changes_nothing(name):
    job = job_of(name, **SMALL[name])
    runs, history = trace(job)
    assert not runs.failures
    assert np.array_equal(runs.counts, run(job).counts)
    replayed, places = np.zeros_like(runs.counts[0]), {}
    for change in history:
        assert places.get(change.individual, NOBODY) == change.before
        places[change.individual] = change.after
        for compartment, step in ((change.before, -1), (change.after, 1)):
            if compartment != NOBODY:
                replayed[change.row :, compartment] += step
    assert np.array_equal(replayed, runs.counts[0])
    assert (np.diff([change.time for change in history]) >= -1e-12).all()


@pytest.mark.parametrize("name", [*NAMES, "endless"])
@settings(max_examples=3)
@given(st.lists(st.floats(0.001, 0.3), min_size=1, max_size=4).filter(lambda s: sum(s) > 0.03))
def test_where_a_run_is_paused_makes_no_difference(name, strides):
    endless = {"season_days": 3, "day_length": math.inf}
    job = (
        job_of(name, **SMALL[name])
        if name in SMALL
        else job_of("search-image", 2, until=1, parameters=endless)
    )
    model = AgentModel(job, track=True)
    while model.running:
        for stride in strides:
            before = model.now
            model.proceed(before + stride, events=7)
            assert before <= model.now <= before + stride
    assert model.population.history == trace(job)[1]


@pytest.mark.parametrize("name", NAMES)
def test_the_agents_are_the_counts(name):
    model = AgentModel(job_of(name, **SMALL[name]))
    model.run_model()
    seen = Counter()
    for agent in model.agents:
        assert isinstance(agent, mesa.Agent) and agent.alive and agent.age >= 0
        seen.update([agent.species, f"{agent.species}.{agent.state}"])
        seen[f"{agent.species}.brood{agent.brood}"] += 1
    counts = model.counts
    assert all(counts[column] == number for column, number in seen.items() if "None" not in column)
    table = model.datacollector.get_model_vars_dataframe()
    assert table.time.tolist() == model.setup.timeline.times.tolist()
    expected = model.setup.tabulate(run(model.job).counts[0])
    assert np.array_equal(table[list(counts)], expected)


def test_a_prey_keeps_its_brood_as_it_ages_unless_it_straggles():
    for straggling in (0, 0.5):
        chosen = {"season_days": 1, "straggling": straggling}
        model = AgentModel(job_of("community", 1, parameters=chosen))
        young = {agent: agent.brood for agent in model.agents if agent.year_class == 1}
        while model.stage != "breeding":
            model.step()
        late = [agent for agent in young if agent.alive and agent.year_class == 1]
        assert bool(late) == bool(straggling)
        for agent in filter(lambda agent: agent.alive, young):
            assert agent.age == 2
            assert (
                agent.brood == (young[agent] + (agent in late)) % model.system.cycles[agent.species]
            )


def test_a_users_data_collector_reads_agents():
    model = AgentModel(job_of("attack-learning", 10, until=1))
    collector = mesa.DataCollector(agent_reporters={"species": "species", "state": "state"})
    model.step()
    collector.collect(model)
    assert (collector.get_agent_vars_dataframe().species == "predator").sum() == 10


def test_agents_removed_by_hand_take_no_further_part():
    model = AgentModel(job_of("attack-learning", 50, until=1), track=True)
    model.step()
    model.agents.select(lambda agent: agent.species == "predator").do("remove")
    since = len(model.population.history)
    model.run_model()
    later = model.population.history[since:]
    assert model.counts["predator"] == 0
    assert later and not any(change.met for change in later)


def test_replicates_differ_and_depend_only_on_seed_and_number():
    job = job_of("attack-probability", 30, 3, until=1)
    counts = run(job).counts
    assert len({part.tobytes() for part in counts}) == 3
    assert np.array_equal(run(replace(job, replicates=range(2, 3))).counts[0], counts[2])
    assert not np.array_equal(run(replace(job, seed=2)).counts[0], counts[1])


def test_a_reset_gives_what_a_fresh_model_gives():
    kind = resettable(lambda size=20: job_of("attack-probability", size, until=1))
    first = kind()
    first.run_model()
    again = type(first)(scenario=object())  # as Mesa 3.5 resets
    again.run_model()
    assert again.counts == first.counts
    assert kind(size=40).counts["predator"] == 40


def test_a_finished_model_can_be_collected():
    model = AgentModel(job_of("age-structure", 5, until=0.5))
    model.run_model()
    watched = weakref.ref(model)
    del model
    gc.collect()
    assert watched() is None


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (Flow("f", [a.at_rate(a.density - 2).dies()]), "The rate of rule 1 .* became -1 "),
        (Flow("f", [a.at_rate(log(a.density - 2)).dies()]), "became nan"),
        (Flow("f", [a.at_rate((a.density - 2) ** 0.3).dies()]), "became nan"),
        (Flow("f", [a.at_rate(1 / b.density).dies()]), "became inf"),
        (Flow("f", [a.at_rate(1e308).dies()]), "became inf"),
        (Flow("f", [a.at_rate(9).leaves(Poisson(-a.density))]), "mean number of offspring"),
        (Pulse("p", [a.chance(a.density + 1).dies()]), "The chance of .* became 2 .* a = 10"),
        (Flow("f", [a.at_rate(9).leaves(1)]), "cap of 1,000 .* a = 1,001"),
        (Pulse("p", [a.each.leaves(Poisson(1e30))]), "cap of 1,000"),
        (Pulse("p", [a.each.leaves(10**12)]), "cap of 1,000"),
        (Flow("f", [a.at_rate(1).leaves(1).dies()], length=math.inf), "no sign of coming to rest"),
    ],
)
def test_a_run_that_cannot_go_on_says_why(step, message, monkeypatch):
    monkeypatch.setattr(failures, "RESTLESS_EVENTS", 100)
    monkeypatch.setattr(failures, "RESTLESS_EVENTS_EACH", 10)
    job = job_of(model_of(step, {a: 1, b: 0}), 10, cap=1000)
    model = AgentModel(job)
    with pytest.raises(RunError, match=message) as caught:
        model.run_model()
    assert not model.running
    runs = run(job)
    assert runs.failures[0] == (model.row + 1, str(caught.value))
    assert not runs.counts[0, model.row + 1 :].any()


def test_a_rate_that_only_passes_through_infinity_is_sound():
    rate = minimum(1 / b.density, 50) + 1 / (1 + exp(1000 * a.density))
    runs = run(job_of(model_of(Flow("f", [a.at_rate(rate).dies()]), {a: 1, b: 0}), 10, until=1))
    assert not runs.failures and runs.events[0] == 10


def test_a_job_that_is_told_to_stop_gives_up():
    job = job_of("attack-probability", 30, 3)
    job.stop.set()
    assert not run(job).events.any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_mesas_own_page_can_step_and_reset_the_model():
    import ipyvuetify
    import solara
    from mesa.visualization import Slider, SolaraViz, make_plot_component

    model = solara.reactive(abm.mesa_model("attack-probability", size=20, seed=1))
    sliders = {"mimic_catch": Slider("catch", 0.3, 0, 1, 0.1)}
    page = SolaraViz(model, components=[make_plot_component("mimic")], model_params=sliders)
    _, context = solara.render(solara.AppLayout(children=[page]), handle_error=False)
    for button, row in (("Step", 1), ("Reset", 0)):
        context.find(ipyvuetify.Btn, children=[button]).widget.click()
        assert model.value.row == row
    assert model.value.setup.parameters["mimic_catch"] == 0.3
    context.close()


@pytest.mark.slow
def test_the_engine_does_not_import_numba():
    code = "import sys, abm.engines.mesa.engine; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
