"""The re-dispatch law."""

import math
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

from flexclear import InvalidInputError, Policy, _sparse
from flexclear.v1 import policy_pb2


def message(**fields):
    """G covers wind's falls and H its rises; for sun they pull against each other."""
    gain = policy_pb2.Matrix(
        row_index=[0, 1, 0, 1, 0], column_index=[0, 2, 1, 1, 3], values=[1, -1, 1.5, -0.5, -1]
    )
    return policy_pb2.Policy(
        **{
            "clearing_id": "c",
            "generator_ids": ["G", "H"],
            "ver_ids": ["wind", "sun"],
            "gain": gain,
            "generator_mw": [100, 50],
            "scheduled_mw": [20, 10],
            "floor_mw": [12, 6],
            "ceiling_mw": [25, 13],
            "secure": True,
            **fields,
        }
    )


POLICY = Policy(message())
ANSWERS = [
    # available, generators, accepted, curtailed, shortfall
    ([20, 10], [100, 50], [20, 10], [0, 0], [0, 0]),
    ([15, 12], [103, 50], [15, 12], [0, 0], [0, 0]),
    ([24, 8], [103, 45], [24, 8], [0, 0], [0, 0]),
    ([40, 13], [97, 45], [25, 13], [15, 0], [0, 0]),
    ([2, -1], [114, 48], [2, -1], [0, 0], [10, 7]),
]


def arrays(answer):
    names = ("generator_mw", "accepted_mw", "curtailed_mw", "shortfall_mw")
    return [getattr(answer, name).tolist() for name in names]


@pytest.mark.parametrize("row", ANSWERS)
def test_the_law_is_followed_and_never_extrapolated(row):
    answer = POLICY.redispatch(row[0])
    assert arrays(answer) == list(row[1:])
    assert answer.secure is (not any(row[4]))


def test_a_batch_is_its_rows_in_any_order_of_vers():
    available, *expected = map(list, zip(*ANSWERS, strict=True))
    assert arrays(POLICY.redispatch(available)) == expected
    swapped = POLICY.redispatch(np.fliplr(available), ["sun", "wind"])
    assert arrays(swapped) == [expected[0], *(np.fliplr(each).tolist() for each in expected[1:])]


@pytest.mark.parametrize("gap", [math.nan, math.inf, -math.inf, None])
def test_missing_telemetry_counts_as_on_schedule_and_is_flagged(gap):
    for available in ([gap, 12], {"wind": gap, "sun": 12}, {"sun": 12}, [[20, 12], [gap, 12]]):
        answer = POLICY.redispatch(available)
        assert np.all(answer.generator_mw == [98, 50])
        assert (answer.missing_ver_ids, answer.secure) == (("wind",), False)


def test_masked_values_and_those_missing_to_pandas_are_missing_too():
    masked = np.ma.array([999, 12], mask=[True, False])
    table = pd.DataFrame({"wind": [None], "sun": [12]}, dtype="Float64")
    for available in (masked, {"wind": pd.NA, "sun": 12}, table, table.iloc[0]):
        answer = POLICY.redispatch(available)
        assert np.all(answer.generator_mw == [98, 50])
        assert (answer.missing_ver_ids, answer.secure) == (("wind",), False)


def test_an_unknown_ver_moves_nothing_and_is_flagged():
    answer = POLICY.redispatch({"tide": 30, "wind": 20, "sun": 10})
    assert arrays(answer) == [[100, 50], [0, 20, 10], [0, 0, 0], [0, 0, 0]]
    assert (answer.unknown_ver_ids, answer.secure) == (("tide",), False)


def test_relaxed_and_expired_policies_never_give_a_secure_answer():
    assert not Policy(message(secure=False)).redispatch([20, 10]).secure
    assert not Policy(message(expired=True)).redispatch([20, 10]).secure
    past = Policy(message(start_time={"seconds": 0}, end_time={"seconds": 300}))
    assert past.expired and not past.redispatch([20, 10]).secure
    assert past.redispatch([20, 10], at=datetime.fromtimestamp(299, UTC)).secure
    assert past.redispatch([20, 10], at=past.end_time).expired


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [
        (([1, 2, 3],), "each of 2 VERs"),
        ((5,), "each of 2 VERs"),
        (([1, 2], ["sun", "sun"]), "'sun' is named more than once"),
        (({"wind": "calm"},), "available_mw: must hold numbers"),
        (([[1, 2], [3]],), "available_mw: must hold numbers"),
    ],
)
def test_bad_telemetry_is_refused_by_field(arguments, problem):
    with pytest.raises(InvalidInputError, match=problem):
        POLICY.redispatch(*arguments)


def test_a_series_is_read_by_its_labels():
    import pandas

    answer = POLICY.redispatch(pandas.Series({"sun": 12.0, "wind": 15.0}))
    assert (answer.ver_ids, answer.generator_mw.tolist()) == (("sun", "wind"), [103, 50])
    batch = POLICY.redispatch(pandas.DataFrame({"sun": [12, 8], "wind": [15, 24]}))
    assert batch.generator_mw.tolist() == [[103, 50], [103, 45]]


def test_a_policy_without_vers_gives_its_schedule():
    policy = Policy(policy_pb2.Policy(generator_ids=["G"], generator_mw=[7], secure=True))
    assert policy.redispatch([]).generator_mw.tolist() == [7] and policy.redispatch({}).secure


def test_neither_the_policy_nor_the_input_is_changed():
    available = np.array([math.nan, 99])
    POLICY.redispatch(available).generator_mw[:] = 0
    assert math.isnan(available[0]) and POLICY.generator_mw.tolist() == [100, 50]
    with pytest.raises(ValueError, match="read-only"):
        POLICY.ceiling_mw[0] = 1000


@pytest.mark.parametrize("has_scipy", [True, False])
@pytest.mark.parametrize("entries", [0, 50, 1500, 20_000])
def test_every_way_to_multiply_gives_the_same_product(monkeypatch, has_scipy, entries):
    monkeypatch.setattr(_sparse, "_has_scipy", lambda: has_scipy)
    random, dense = np.random.default_rng(0), np.zeros((200, 400))
    rows, columns = np.divmod(random.choice(dense[:150].size, entries, replace=False), 400)
    dense[rows, columns] = values = random.normal(size=entries)
    matrix, batch = (
        _sparse.SparseMatrix(rows, columns, values, dense.shape),
        random.random((3, 400)),
    )
    assert matrix.times(batch) == pytest.approx(batch @ dense.T)
    assert matrix.times(batch[0]) == pytest.approx(dense @ batch[0])
