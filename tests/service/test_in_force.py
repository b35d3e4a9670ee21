"""The rule by which one clearing replaces another."""

import itertools
import random

import pytest

from flexclear_server.service.policies.in_force import (
    Horizon,
    in_force,
    replacement_times,
    surviving,
    timetable,
)
from flexclear_server.service.policies.takeover import standings


def horizon(sequence, received, start=None, end=None, periods=1):
    return Horizon(str(sequence), "m", sequence, received, periods, start, end)


@pytest.mark.parametrize(
    ("horizons", "expected"),
    [
        pytest.param([(1, 0), (2, 1)], "222222", id="the newer replaces the older"),
        pytest.param([(1, 0), (2, 1, 20, 30)], "112222", id="made ahead, and kept when expired"),
        pytest.param([(1, 0, 10, 20), (2, 1, 30, 40)], "-11222", id="nothing before the first"),
        pytest.param([(1, 0, 20, 30), (2, 1, 0, 20)], "221111", id="a correction spares the next"),
        pytest.param([(1, 0, 20, 60), (2, 1, 0, 30)], "222222", id="unless it covers its start"),
        pytest.param([(1, 0, 20, 30), (2, 1)], "222222", id="or has no end"),
        pytest.param([(1, 0, 30, 40), (2, 1, 0, 50), (3, 2, 10, 20)], "233333", id="no comeback"),
        pytest.param([(1, 0, 30, 50), (2, 1, 20, 40), (3, 2, 0, 30)], "333111", id="void ahead"),
        pytest.param([(1, 0, 2, 20), (2, 3, 0, 2)], "111111", id="a late one for the past"),
        pytest.param([(1, 0), (2, 3, 0, 2)], "111111", id="nor does it replace the timeless"),
        pytest.param([(1, 3, 0, 1), (2, 4, 1, 2)], "222222", id="the past in order"),
    ],
)
def test_succession(horizons, expected):
    slots = [in_force([horizon(*each) for each in horizons], at) for at in range(5, 65, 10)]
    assert "".join(slot.horizon.clearing_id if slot else "-" for slot in slots) == expected


def test_the_timetable_and_pruning_agree_with_the_rule_at_every_moment():
    for seed in range(150):
        check_timetable(seed)


def check_timetable(seed):
    draw = random.Random(seed).randrange
    horizons = []
    for sequence in range(6):
        start = draw(-30, 100)
        span = (start, start + draw(7, 40), draw(1, 7)) if draw(6) else ()
        horizons.append(horizon(sequence, sequence, *span))
    now = draw(6, 60)
    changes = list(timetable(surviving(horizons, now), now))
    times = replacement_times(horizons)
    listed = [each.clearing_id for each in standings(horizons, now)]
    assert listed == list(dict.fromkeys(slot.horizon.clearing_id for _, slot in changes if slot))
    unreplaced = [each for each in horizons if times[each] is None or times[each] > now]
    assert list(timetable(unreplaced, now)) == changes
    for (since, slot), (until, _) in itertools.pairwise([*changes, (200, None)]):
        assert since < until and {in_force(horizons, at) for at in range(since, until)} == {slot}
