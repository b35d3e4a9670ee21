import itertools

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from flexclear.v1.case_pb2 import Case
from flexclear_cli.report.bus_layout import bus_layout


def lattice(columns, rows):
    case, points = Case(), list(itertools.product(range(columns), range(rows)))
    for x, y in points:
        case.buses.add(id=f"{x},{y}")
        for near in {(max(x - 1, 0), y), (x, max(y - 1, 0))} - {(x, y)}:
            case.lines.add(from_bus=f"{x},{y}", to_bus="{},{}".format(*near))
    return case, np.array(points)


def distances(places):
    return pdist(np.c_[places.real, places.imag])


@pytest.mark.parametrize("shape", [(1, 3), (4, 6), (14, 25)])
def test_a_lattice_is_drawn_unfolded_and_lying_down(shape):
    case, points = lattice(*shape)
    places = bus_layout(case).places
    assert np.corrcoef(distances(places), pdist(points))[0, 1] > 0.98
    assert np.ptp(places.real) > np.ptp(places.imag)


@pytest.mark.parametrize(("connected", "alone"), [(0, 1), (0, 2), (0, 5), (4, 3), (70, 20)])
def test_islands_get_places_of_their_own(connected, alone):
    case, _ = lattice(connected, 2)
    for number in range(alone):
        case.buses.add(id=f"island{number}")
    places = bus_layout(case).places
    assert np.isfinite(places).all() and len(set(places.round(2))) == len(case.buses)


def test_coordinates_are_used_where_most_buses_have_them():
    case, points = lattice(3, 3)
    for bus in case.buses:
        bus.x = bus.y = 0
    assert "connections" in bus_layout(case).note
    for bus, (x, y) in zip(case.buses, points, strict=True):
        bus.x, bus.y = 10 * x, -y
    given = points @ [10, -1j]
    assert bus_layout(case).places == pytest.approx(given)
    case.buses[8].ClearField("y")
    places = bus_layout(case).places
    assert places[:8] == pytest.approx(given[:8])
    assert 0 < abs(places[8] - given[[5, 7]]).min() < 1
