"""Mesa's own tools work on a model with places, and so do copies and histories."""

import copy
import gc
import pickle
import weakref
from dataclasses import replace

import mesa
import numpy as np
import pytest
from mesa import discrete_space

import abm
from abm.engines.core.history import NOBODY
from abm.engines.mesa.engine import run, trace
from abm.engines.mesa.model import AgentModel
from tests.engines.local.worlds import SOIL, busy, chain, island
from tests.engines.mesa.cases import job_of, model_of

LANDS = {
    "grid": island(edges="open"),
    "torus": island(edges="wrapped", neighbours=8),
    "net": chain(),
}
BUSY = {name: busy(land) for name, land in LANDS.items()}
a = abm.Species("a")


def under_way(name):
    model = AgentModel(job_of(BUSY[name], 3, until=2), track=True)
    assert model.grid
    model.proceed(events=30)
    return model


def finished(model):
    while model.running:
        model.step()
    cells = [sorted(agent.unique_id for agent in cell.agents) for cell in model.grid]
    return model.datacollector.model_vars, model.population.history, cells


@pytest.mark.parametrize("name", LANDS)
def test_cells_hold_the_agents_and_are_linked_as_the_rules_step(name):
    model = under_way(name)
    model.step()
    places, cells = model.setup.places, list(model.grid)
    assert isinstance(model.grid, discrete_space.DiscreteSpace)
    assert set(model.grid.agents) == set(model.agents)
    for agent in model.agents:
        assert isinstance(agent, discrete_space.CellAgent)
        assert agent in agent.cell.agents
        assert agent.place == places.numbers[cells.index(agent.cell)]
    for site, cell in enumerate(cells):
        targets = places.targets[places.starts[site] : places.starts[site + 1]]
        assert set(cell.neighborhood) == {cells[target] for target in targets if target >= 0}


def test_a_grids_layers_are_neither_transposed_nor_open_to_change():
    grid = under_way("grid").grid
    assert len(grid.all_cells) == 10
    assert all(cell.soil == SOIL[cell.coordinate[::-1]] for cell in grid)
    np.testing.assert_array_equal(grid.soil.data, SOIL.T)
    with pytest.raises(ValueError, match="read-only"):
        grid[1, 0].soil = 3
    with pytest.raises(abm.InputError, match="cannot change"):
        grid.remove_cell(grid[1, 0])


def test_a_networks_cells_have_their_names_and_layers():
    cells = [cell.properties for cell in under_way("net").grid]
    assert [(cell["name"], cell["soil"]) for cell in cells[::3]] == [("c", 1), ("alone", 4)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*use_state")
@pytest.mark.parametrize("name", ["grid", "net"])
def test_mesa_draws_it_and_collects_from_it(name):
    from matplotlib.figure import Figure
    from mesa.visualization.components import AgentPortrayalStyle
    from mesa.visualization.mpl_space_drawing import draw_space

    model = under_way(name)
    ax = draw_space(model.grid, lambda _: AgentPortrayalStyle(), ax=Figure().subplots())
    assert len(ax.collections[0].get_offsets()) == len(model.agents)
    collector = mesa.DataCollector(agent_reporters={"place": "place", "fat": "fat"})
    collector.collect(model)
    assert collector.get_agent_vars_dataframe().fat.count() == model.counts["fox"]


@pytest.mark.parametrize("name", ["grid", "net"])
def test_copies_go_on_as_the_original(name):
    expected, model = finished(under_way(name)), under_way(name)
    copied, saved = copy.deepcopy(model), pickle.loads(pickle.dumps(model))
    assert finished(copied) == finished(saved) == finished(model) == expected


def test_a_large_grid_is_copied_with_a_users_layer():
    land = abm.Grid(60, 60, edges="wrapped")
    model = AgentModel(job_of(model_of(abm.Flow("f", []), {a: 0.2}, space=land), 1))
    model.grid.create_property_layer("visits", 0.0)
    model.grid[3, 5].visits = 2
    assert all(agent.cell.neighborhood for agent in model.agents)
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model.agents[0])).model):
        assert other.grid[3, 5].visits == 2
        assert other.agents[7].cell.agents == [other.agents[7]]
        assert other.grid[0, 0].connections[-1, 0] is other.grid[59, 0]


def test_an_agent_that_is_moved_by_hand_lives_by_its_new_place():
    land = abm.Grid(2)
    world = model_of(abm.Flow("f", [a.at_rate(1e4 * land.x).dies()]), {a: 1 - land.x}, space=land)
    model = AgentModel(job_of(world, 2, until=1))
    model.step()
    mover, other = model.agents
    mover.move_relative((1, 0))
    with pytest.raises(abm.InputError, match="remove"):
        other.cell = None
    model.run_model()
    assert (mover.cell, other.cell.agents, model.counts["a"]) == (None, [other], 1)


@pytest.mark.parametrize("name", LANDS)
def test_replaying_a_history_gives_the_maps_and_looking_changes_nothing(name):
    job = replace(job_of(BUSY[name], 3, until=2), mapped=(0, 1, 2, 3, 4))
    runs, history = trace(job)
    assert not runs.failures
    assert history == finished(under_way(name))[1]
    assert np.array_equal(runs.counts, runs.places.sum(axis=2))
    assert np.array_equal(runs.counts, run(replace(job, mapped=())).counts)
    for row in range(5):
        latest = {change.individual: change for change in history if change.row <= row}
        living = [change for change in latest.values() if change.after != NOBODY]
        counts = np.zeros_like(runs.places[0, row, :, :3])
        np.add.at(counts, ([c.place for c in living], [c.after for c in living]), 1)
        assert np.array_equal(counts, runs.places[0, row, :, :3])
        coats = [change.traits[0] for change in living if change.after == 0]
        assert runs.moments[0, row, 0] == pytest.approx([np.mean(coats), np.std(coats)])


def test_a_finished_model_with_a_grid_can_be_collected():
    model = weakref.ref(under_way("grid"))
    gc.collect()
    assert model() is None
