"""Where a map draws each bus: at its coordinates, or else by a layout of the network's graph."""

from dataclasses import dataclass

import networkx as nx
import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import dijkstra

from flexclear.v1.case_pb2 import Case, DcLink, Line
from flexclear_server.arrays import Floats, Ints

Complexes = NDArray[np.complex128]

# Kamada and Kawai's layout compares all pairs of buses, so it is given only this many.
_MOST_LANDMARKS = 120
_SWEEPS = 40
# Turning by this angle never comes back to an earlier direction.
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


@dataclass(frozen=True)
class BusLayout:
    # Each bus's place as x + iy, in the case's order.
    places: Complexes
    note: str


def bus_layout(case: Case) -> BusLayout:
    """Coordinates are used if at least half of the buses have them and they are not all equal."""
    index = {bus.id: at for at, bus in enumerate(case.buses)}
    branches: list[Line | DcLink] = [*case.lines, *case.dc_links]
    pairs = {(index[branch.from_bus], index[branch.to_bus]) for branch in branches}
    ends = np.array(sorted(pairs | {pair[::-1] for pair in pairs}), np.intp).reshape(-1, 2)
    graph = sp.csr_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(len(index),) * 2)
    places = np.array([complex(bus.x, bus.y) for bus in case.buses])
    is_known = np.array([bus.HasField("x") and bus.HasField("y") for bus in case.buses])
    if is_known.mean() < 0.5 or len(set(places[is_known].tolist())) < 2:
        return BusLayout(_by_distance(graph), "Buses are laid out by their connections.")
    if is_known.all():
        return BusLayout(places, "")
    note = "Buses without coordinates are drawn beside the nearest that has them."
    return BusLayout(_beside_known(graph, places, np.flatnonzero(is_known)), note)


def _beside_known(graph: sp.csr_array, places: Complexes, known: Ints) -> Complexes:
    hops, _, nearest = dijkstra(graph, indices=known, min_only=True, return_predecessors=True)
    step = abs(places[known] - places[known].mean()).max() / 40
    # An island with no coordinates at all goes below the others.
    below = complex(places[known].real.mean(), places[known].imag.min() - 4 * step)
    anchors = np.where(nearest >= 0, places[np.maximum(nearest, 0)], below)
    return np.asarray(anchors + step * np.minimum(hops, 2) * _directions(len(places)))


def _by_distance(graph: sp.csr_array) -> Complexes:
    """Places whose distances are close to the number of lines between the buses."""
    if graph.shape[0] < 3:
        return np.arange(graph.shape[0]).astype(complex)
    landmarks, hops = _landmarks(graph)
    places = _kamada_kawai(hops[:, landmarks])
    if len(landmarks) < graph.shape[0]:
        places = _among_landmarks(graph, places, hops)
    # A screen is wider than high, so the layout's long axis is turned to the horizontal.
    places = places - places.mean()
    return np.asarray(places * np.exp(-0.5j * np.angle((places**2).sum())))


def _landmarks(graph: sp.csr_array) -> tuple[Ints, Floats]:
    """Buses spread over the network, and the number of lines from each to every bus."""
    count = graph.shape[0]
    # A depth-first walk stays local, so equal steps along it give each region its share.
    walk = np.array(list(nx.dfs_preorder_nodes(nx.from_scipy_sparse_array(graph))))
    landmarks = np.sort(
        walk[np.linspace(0, count - 1, min(count, _MOST_LANDMARKS)).round().astype(int)]
    )
    hops = dijkstra(graph, indices=landmarks)
    # Islands are set just further apart than any two connected buses.
    return landmarks, np.minimum(hops, hops[np.isfinite(hops)].max() + 1)


def _kamada_kawai(hops: Floats) -> Complexes:
    """Started from classical scaling, since it often ends in a fold from a circle."""
    count = len(hops)
    centring = np.eye(count) - 1 / count
    values, vectors = np.linalg.eigh(-0.5 * centring @ hops**2 @ centring)
    start = vectors[:, -2:] * np.sqrt(np.maximum(values[-2:], 0)) @ [1j, 1]
    start += 0.1 * _directions(count)
    layout = nx.kamada_kawai_layout(
        nx.empty_graph(count),
        dist={bus: dict(enumerate(row)) for bus, row in enumerate(hops.tolist())},
        pos={bus: (place.real, place.imag) for bus, place in enumerate(start)},
    )
    places = np.array([complex(*layout[bus]) for bus in range(count)])
    # The layout comes scaled to a unit square, and is scaled back to hops.
    return np.asarray(places * hops.sum() / abs(places[:, None] - places).sum())


def _among_landmarks(graph: sp.csr_array, landmarks: Complexes, hops: Floats) -> Complexes:
    """Stress majorization against the landmarks and each bus's neighbours.

    Each of them proposes the place at the right distance from itself, and a bus goes to the mean
    of the proposals, weighted by 1 / distance².
    """
    count, edges = graph.shape[0], graph.tocoo()
    # A landmark stands for all the buses around it.
    weights = np.sqrt(count / len(landmarks)) / np.maximum(hops, 1) ** 2
    places = landmarks @ weights / weights.sum(0) + 0.5 * _directions(count)
    for _ in range(_SWEEPS):
        away = places - landmarks[:, None]
        total = (weights * (landmarks[:, None] + hops * away / (abs(away) + 1e-9))).sum(0)
        along = places[edges.row] - places[edges.col]
        np.add.at(total, edges.row, places[edges.col] + along / (abs(along) + 1e-9))
        places = total / (weights.sum(0) + np.diff(graph.indptr))
    return np.asarray(places)


def _directions(count: int) -> Complexes:
    """A different unit step for each bus, which keeps two buses from sharing a place."""
    return np.asarray(np.exp(1j * _GOLDEN_ANGLE * np.arange(count)))
