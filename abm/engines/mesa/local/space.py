"""A setup's places as one of Mesa's own spaces.

The rules alone say what the places, links and layers are, so those cannot be changed from here.
"""

from __future__ import annotations

import inspect
from random import Random
from typing import Any, NoReturn

import networkx as nx
import numpy as np
from mesa import discrete_space as ds

from abm.errors import InputError
from abm.rules.system.places import Places
from abm.rules.system.setup import Setup

_MOST_SPRUNG = 400  # nodes, beyond which a layout by springs is slow
_OFFSETS = [(-1, 0), (0, -1), (0, 1), (1, 0), (-1, -1), (-1, 1), (1, -1), (1, 1)]


class Space:
    """What our grids and networks add to Mesa's."""

    cells_by_site: list[ds.Cell]
    random: Random

    def __init__(self, places: Places, random: Random) -> None:
        self._places = places
        self._build(places, random)
        self.sites = {cell: site for site, cell in enumerate(self.cells_by_site)}

    def _build(self, places: Places, random: Random) -> None:
        raise NotImplementedError

    def _added_layers(self) -> dict[str, np.ndarray]:
        return {}

    def _add_layer(self, name: str, data: np.ndarray) -> Any:
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        """No cells: copying those goes from neighbour to neighbour, and overflows the stack."""
        return {
            "recipe": (self._places, self.random),
            "layers": self._added_layers(),
            "contents": [(cell.agents, cell.properties) for cell in self.cells_by_site],
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        Space.__init__(self, *state["recipe"])
        for name, data in state["layers"].items():
            self._add_layer(name, data)
        for cell, (agents, properties) in zip(self.cells_by_site, state["contents"], strict=True):
            cell.properties = properties
            for agent in agents:
                cell.add_agent(agent)

    def _refuse(self, *_: Any) -> NoReturn:
        raise InputError("A run cannot change its places or links. Give the model another space.")

    add_cell = remove_cell = add_connection = remove_connection = _refuse


class _Grid(Space, ds.grid.Grid):
    """A cell's coordinate is (x, y). Holes have no cell, and are NaN in the property layers."""

    def _build(self, places: Places, random: Random) -> None:
        assert places.shape is not None
        ds.grid.Grid.__init__(self, places.shape, torus=bool(places.wrapped), random=random)
        y, x = np.divmod(places.numbers, places.shape[0])
        self._cells = {at: self[at] for at in zip(x.tolist(), y.tolist(), strict=True)}
        self.cells_by_site = self._celllist = list(self._cells.values())
        self.__dict__.pop("all_cells", None)
        self._link(places)
        land = np.zeros(places.shape, dtype=bool)
        land[x, y] = True
        self.empty.data[~land] = False
        for name, values in places.layers.items():
            if hasattr(self.cells_by_site[0], name):  # such as "capacity", which is Mesa's word
                for cell, value in zip(self.cells_by_site, values.tolist(), strict=True):
                    cell.properties[name] = value
                continue
            data = np.full(places.shape, np.nan)
            data[x, y] = values
            self._add_layer(name, data).data.flags.writeable = False

    def _connect_cells(self) -> None:
        """Mesa's would link to holes, and give a wrapped line a second dimension."""

    def _link(self, places: Places) -> None:
        width, height = self.dimensions
        offsets = _OFFSETS[: 8 if isinstance(self, ds.OrthogonalMooreGrid) else 4]
        offsets = [(dx, dy) for dx, dy in offsets if height > 1 or not dy]
        for (x, y), cell in self._cells.items():
            for dx, dy in offsets:
                at = ((x + dx) % width, (y + dy) % height) if self.torus else (x + dx, y + dy)
                if at in self._cells:
                    cell.connections[dx, dy] = self._cells[at]

    def _added_layers(self) -> dict[str, np.ndarray]:
        layers, own = self._mesa_property_layers.items(), ("empty", *self._places.layers)
        return {name: layer.data for name, layer in layers if name not in own}

    def _add_layer(self, name: str, data: np.ndarray) -> Any:
        layer = ds.PropertyLayer.from_data(name, data)
        self.add_property_layer(layer)
        return layer


class VonNeumannGrid(_Grid, ds.OrthogonalVonNeumannGrid):
    pass


class MooreGrid(_Grid, ds.OrthogonalMooreGrid):
    pass


class Network(Space, ds.Network):
    """A node is its place's number. Its name and layers are in `G` and in `cell.properties`.

    Cells are connected along the links' directions. `G` has none, as Mesa cannot draw arrows.
    """

    def _build(self, places: Places, random: Random) -> None:
        graph = nx.Graph()
        for site, name in enumerate(places.names):
            layers = {layer: float(values[site]) for layer, values in places.layers.items()}
            graph.add_nodes_from([(site, {"name": name, **layers})])
        links = list(zip(places.sources.tolist(), places.targets.tolist(), strict=True))
        graph.add_edges_from(links)
        lays_out = "layout" in inspect.signature(ds.Network.__init__).parameters  # from Mesa 3.5
        ds.Network.__init__(self, graph, random=random, **{"layout": _layout} if lays_out else {})
        self.cells_by_site = [self[site] for site in graph]
        for site, cell in enumerate(self.cells_by_site):
            cell.properties.update(graph.nodes[site])
        for source, target in links:
            self[source].connections[target] = self[target]

    def _connect_cells(self) -> None:
        """Mesa's would read `G`."""


def _layout(graph: nx.Graph) -> Any:
    if {"x", "y"} <= graph.nodes[0].keys():
        return {site: (layers["x"], layers["y"]) for site, layers in graph.nodes.items()}
    if len(graph) > _MOST_SPRUNG:
        return nx.circular_layout(graph)
    return nx.spring_layout(graph, seed=0)


def make_space(setup: Setup, random: Random) -> Space:
    assert setup.places is not None
    if setup.places.shape is None:
        return Network(setup.places, random)
    eight = getattr(setup.model.space, "neighbours", 4) == 8
    return (MooreGrid if eight else VonNeumannGrid)(setup.places, random)
