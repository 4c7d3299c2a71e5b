"""A space of places and the links between them."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from abm.errors import InputError
from abm.rules.language.arrays import Array
from abm.rules.language.space import Space, check_places

MOST_LINKS = 10_000_000


class Network(Space):
    """Places joined by links, for `Model(space=...)`. A step follows a link by its weight.

    Args:
        graph: A networkx graph, directed or not; or a table of links (a file or a DataFrame) with
            the columns `from`, `to` and optionally `weight`.
        places: With a table of links: a table with the column `place`, and one for each layer.
            Places are numbered in its order, or in that of a graph's nodes, whose numeric
            attributes are the layers.
        directed: Whether the links of a table lead one way only.

    Example:
        >>> import networkx as nx
        >>> abm.Network(nx.path_graph(4))
        <Network of 4 places and 3 links>
    """

    names: tuple[str, ...]
    links: Array  # a row for each: from, to, weight
    directed: bool

    def __init__(self, graph: Any, places: Any = None, *, directed: bool | None = None) -> None:
        if not (directed is None or isinstance(directed, bool)):
            raise InputError(f"Network: directed = {directed!r}: must be True or False.")
        if hasattr(graph, "is_directed") and hasattr(graph, "nodes"):
            if places is not None or directed not in (None, graph.is_directed()):
                raise InputError(
                    "Network: a graph has its own places and directions. Give it alone, with "
                    "its layers as attributes of its nodes."
                )
            names, links, layers = _from_graph(graph)
            directed = graph.is_directed()
        else:
            from abm.data.links import read_network

            names, links, layers = read_network(graph, places)
        held = {name: Array(values) for name, values in layers.items()}
        self._hold(names, Array(links), held, bool(directed))

    @classmethod
    def _saved(cls, **parts: Any) -> Network:
        network = object.__new__(cls)
        network._hold(**parts)
        return network

    def _hold(
        self, names: Sequence[str], links: Array, layers: Mapping[str, Array], directed: bool
    ) -> None:
        self.names, self.links, self.layers, self.directed = tuple(names), links, layers, directed
        _check_extent(len(names), len(links.values))
        ends, weights = links.values[:, :2], links.values[:, 2]
        whole = all(layer.values.shape == (len(names),) for layer in layers.values())
        if not (whole and np.all((ends >= 0) & (ends < len(names)))):
            raise ValueError("links or layers of places that are not there")
        for link in np.flatnonzero(~((weights >= 0) & (weights < 1e300)))[:1]:
            first, second = (names[int(end)] for end in ends[link])
            raise _bad_weight(first, second, f"{weights[link]:g}")

    def __repr__(self) -> str:
        layers = f", with {', '.join(self.layers)}" if self.layers else ""
        return (
            f"<Network of {len(self.names):,} places and {len(self.links.values):,} links{layers}>"
        )


def _check_extent(places: int, links: int) -> None:
    if not places:
        raise InputError("The network has no places. Give it at least one.")
    check_places(places, "The network")
    if links > MOST_LINKS:
        raise InputError(
            f"The network has {links:,} links, and the limit is {MOST_LINKS:,}. "
            "Leave out the weakest."
        )


def _bad_weight(first: object, second: object, weight: str) -> InputError:
    return InputError(
        f"The link from '{first}' to '{second}' has the weight {weight}: must be a finite number, "
        "at least 0."
    )


def _from_graph(graph: Any) -> tuple[list[str], np.ndarray, dict[str, np.ndarray]]:
    _check_extent(len(graph), graph.number_of_edges())
    numbers = {node: number for number, node in enumerate(graph.nodes)}
    links = []
    for first, second, weight in graph.edges(data="weight", default=1):
        if not isinstance(weight, Real | np.bool_):
            raise _bad_weight(first, second, reprlib.repr(weight))
        links.append((numbers[first], numbers[second], float(weight)))
    layers: dict[str, np.ndarray] = {}
    for number, (_, attributes) in enumerate(graph.nodes(data=True)):
        position = attributes.get("pos")  # as networkx's own generators and layouts give it
        if isinstance(position, list | tuple | np.ndarray) and len(position) == 2:
            attributes = {"x": position[0], "y": position[1], **attributes}
        for name, value in attributes.items():
            if isinstance(value, Real | np.bool_):
                if str(name) not in layers:
                    layers[str(name)] = np.full(len(numbers), math.nan)
                layers[str(name)][number] = value
    return list(map(str, numbers)), np.reshape(links, (-1, 3)), layers
