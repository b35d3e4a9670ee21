"""Splitting large messages."""

import pytest

from flexclear._shared.parts import Joiner
from flexclear.samples import six_bus
from flexclear.v1.market_service_pb2 import ClearResponse, GetRequestResponse
from flexclear_server.service.api.wire import pieces


def examples():
    request = GetRequestResponse(request=six_bus())
    request.request.options.SetInParent()
    period = ClearResponse(period={"index": 3, "policy": {"secure": True, "end_time": {}}})
    period.period.policy.gain.values.extend(range(500))
    period.period.policy.gain.row_index.extend((-3) ** (row % 19) for row in range(500))
    period.period.policy.ver_ids.extend(map(str, range(500)))
    summary = ClearResponse(summary={"id": "c", "skipped_outage_line_ids": ["line"] * 300})
    summary.summary.statistics.stage_seconds.update({str(stage): stage for stage in range(5)})
    return [request, period, summary]


@pytest.mark.parametrize("whole", examples())
@pytest.mark.parametrize("part_bytes", [100, 300, 10**6])
def test_parts_are_small_and_merge_into_the_whole(whole, part_bytes):
    wires = pieces(whole.DESCRIPTOR, whole.SerializeToString(), part_bytes)
    parts = [type(whole).FromString(wire) for wire in wires]
    for part in parts[:-1]:
        part.continued = True
    assert max(part.ByteSize() for part in parts) <= part_bytes + 16
    assert len(parts) <= 1 + 3 * whole.ByteSize() / part_bytes
    joiner = Joiner()
    assert [joiner.add(part) for part in parts] == [None] * (len(parts) - 1) + [whole]
