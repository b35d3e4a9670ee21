"""The re-dispatch law with portfolios and load zones."""

import math

import numpy as np
import pandas as pd
import pytest

from flexclear import InvalidInputError, Policy, _sparse
from flexclear.v1 import policy_pb2


def message(secure=True):
    """Plants a and b form a portfolio, which G answers. H answers the sun, and K the city."""
    return policy_pb2.Policy(
        generator_ids=["G", "H", "K"],
        generator_mw=[100, 50, 30],
        ver_ids=["a", "sun", "b"],
        scheduled_mw=[20, 10, 30],
        floor_mw=[12, 6, 20],
        ceiling_mw=[26, 13, 42],
        aggregate={
            "secure": secure,
            "portfolios": [
                {
                    "id": "wind",
                    "ver_indices": [2, 0],
                    "scheduled_mw": 50,
                    "floor_mw": 40,
                    "ceiling_mw": 59,
                }
            ],
            "load_zones": [{"id": "city", "demand_mw": 240, "down_mw": 4, "up_mw": 7}],
            "gain": {
                "row_index": [1, 0, 2] * 2,
                "column_index": range(6),
                "values": [1, 1, 1, -1, -1, -1],
            },
        },
    )


POLICY = Policy(message())
ANSWERS = [
    # available, demand, generators, accepted, shortfall, beyond the band, unbalanced, secure
    ([20, 10, 30], 240, [100, 50, 30], [20, 10, 30], [0, 0, 0], 0, 0, True),
    # The members' errors cancel, so no unit moves for them.
    ([14, 12, 36], 245, [100, 48, 35], [14, 12, 36], [0, 0, 0], 0, 0, True),
    # Each member is cut at its own ceiling. The 9 MW still too many are taken 6 : 12.
    ([90, 20, 90], 236, [91, 47, 26], [23, 13, 36], [0, 0, 0], 0, 0, True),
    # A member below schedule gives up nothing.
    ([19, 10, 42], 240, [91, 50, 30], [19, 10, 40], [0, 0, 0], 0, 0, True),
    # A member below its floor is balanced while the total is in range, but lines are unproven.
    ([8, 10, 36], 240, [106, 50, 30], [8, 10, 36], [4, 0, 0], 0, 0, False),
    # The total is 5 MW below its floor, though each member is in range.
    ([14, 10, 21], 240, [110, 50, 30], [14, 10, 21], [2, 0, 3], 0, 5, False),
    ([20, 5, 30], 240, [100, 54, 30], [20, 5, 30], [0, 1, 0], 0, 1, False),
    ([20, 10, 30], 250, [100, 50, 37], [20, 10, 30], [0, 0, 0], 3, 3, False),
    ([20, 10, 30], 230, [100, 50, 26], [20, 10, 30], [0, 0, 0], -6, -6, False),
    # Two excesses that cancel leave a balance, but not a proof.
    ([20, 5, 30], 235, [100, 54, 26], [20, 5, 30], [0, 1, 0], -1, 0, False),
]


def check(answer, available, _, generators, accepted, shortfall, beyond, unbalanced, secure):
    assert answer.generator_mw == pytest.approx(np.array(generators))
    assert answer.accepted_mw == pytest.approx(np.array(accepted))
    assert answer.curtailed_mw == pytest.approx(np.subtract(available, accepted))
    assert answer.shortfall_mw == pytest.approx(np.array(shortfall))
    assert answer.beyond_band_mw[..., 0] == pytest.approx(np.array(beyond))
    assert answer.unbalanced_mw == pytest.approx(np.array(unbalanced))
    assert np.array_equal(answer.within_ranges, secure)
    assert answer.secure is bool(np.all(secure))


@pytest.mark.parametrize("row", ANSWERS)
def test_units_answer_totals_and_demand(row):
    check(POLICY.redispatch(row[0], zone_demand_mw=[row[1]]), *row)


@pytest.mark.parametrize("has_scipy", [True, False])
def test_a_batch_is_its_rows_with_or_without_scipy(monkeypatch, has_scipy):
    monkeypatch.setattr(_sparse, "_has_scipy", lambda: has_scipy)
    columns = list(zip(*ANSWERS, strict=True))
    check(POLICY.redispatch(columns[0], zone_demand_mw=np.c_[list(columns[1])]), *columns)


def test_what_is_unbalanced_is_what_the_set_points_leave():
    random = np.random.default_rng(0)
    available_mw, demand_mw = random.uniform(0, 50, (500, 3)), random.uniform(225, 255, (500, 1))
    answer = POLICY.redispatch(available_mw, zone_demand_mw=demand_mw)
    supply_mw = answer.generator_mw.sum(1) + answer.accepted_mw.sum(1)
    assert answer.unbalanced_mw == pytest.approx(demand_mw[:, 0] - supply_mw)
    assert answer.accepted_mw[:, [0, 2]].sum(1).max() == pytest.approx(59)


def test_labels_give_the_order_and_one_vector_serves_a_whole_batch():
    plants = pd.DataFrame({"sun": [12, 10], "b": [36, 30], "a": [14, 20]})
    answer = POLICY.redispatch(plants, zone_demand_mw={"city": 245})
    assert answer.generator_mw.tolist() == [[100, 48, 35], [100, 50, 35]]
    answer = POLICY.redispatch(plants.iloc[1], zone_demand_mw=pd.DataFrame({"city": [241, 238]}))
    assert answer.generator_mw.tolist() == [[100, 50, 31], [100, 50, 28]]


@pytest.mark.parametrize("demand", [None, {}, [math.nan], [math.inf], {"city": None}])
def test_missing_demand_counts_as_forecast_and_is_flagged(demand):
    answer = POLICY.redispatch([20, 12, 30], zone_demand_mw=demand)
    assert answer.generator_mw.tolist() == [100, 48, 30]
    assert (answer.missing_zone_ids, answer.secure) == (("city",), False)


def test_an_unknown_zone_moves_nothing_and_is_flagged():
    answer = POLICY.redispatch([20, 10, 30], zone_demand_mw=[9, 250], zone_ids=["port", "city"])
    assert (answer.zone_ids, answer.beyond_band_mw.tolist()) == (("port", "city"), [0, 3])
    assert (answer.unknown_zone_ids, answer.generator_mw.tolist()) == (("port",), [100, 50, 37])
    plain = Policy(policy_pb2.Policy(generator_ids=["G"], generator_mw=[7], secure=True))
    assert not plain.redispatch([], zone_demand_mw={"port": 9}).secure


def test_secure_is_that_of_the_aggregate_law_and_needs_a_period_that_has_begun():
    assert POLICY.secure and not message().secure
    assert Policy(message(secure=False)).redispatch([20, 10, 30], zone_demand_mw=[240]).relaxed
    answer = POLICY.redispatch([20, 10, 30], zone_demand_mw=[240])
    answer.early = True
    assert not answer.secure


@pytest.mark.filterwarnings("ignore:overflow")
def test_an_absurd_measurement_gives_the_response_at_the_edge():
    answer = POLICY.redispatch([-1e308, 10, -1e308], zone_demand_mw=[1e308])
    assert answer.generator_mw.tolist() == [110, 50, 37] and not answer.secure


def test_the_matrices_have_two_columns_for_each_source():
    assert POLICY.source_ids == ("sun", "wind", "city")
    assert POLICY.portfolios == {"wind": ("b", "a")}
    assert POLICY.source_floor_mw.tolist() == [6, 40, -247]
    assert POLICY.gain.toarray()[2].tolist() == [0, 0, 1, 0, 0, -1]


@pytest.mark.parametrize(
    ("zones", "problem"),
    [
        ({"zone_demand_mw": [1, 2]}, "zone_demand_mw: needs one value for each of 1 zones"),
        ({"zone_demand_mw": [[1]] * 3}, "zone_demand_mw: has 3 rows, but available_mw has 2"),
        ({"zone_demand_mw": {"city": "high"}}, "zone_demand_mw: must hold numbers"),
        ({"zone_demand_mw": [1, 2], "zone_ids": ["city"] * 2}, r"zone_ids\[0\]: zone 'city'"),
    ],
)
def test_bad_demand_is_refused_by_field(zones, problem):
    with pytest.raises(InvalidInputError, match=problem):
        POLICY.redispatch([[20, 10, 30]] * 2, **zones)


def test_a_gain_that_does_not_fit_the_sources_is_refused():
    damaged = message()
    damaged.aggregate.gain.column_index[0] = 6
    with pytest.raises(ValueError, match="do not fit"):
        Policy(damaged)
