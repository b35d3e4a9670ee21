"""How injections move flows. The report takes nothing else from the server's model."""

from collections.abc import Sequence

import numpy as np

from flexclear._explain.flows import Flow
from flexclear.v1.request_pb2 import ClearRequest
from flexclear_server.arrays import Floats
from flexclear_server.intake.validation import validated_market
from flexclear_server.market.grid import INTACT


class ShiftFactors:
    def __init__(self, request: ClearRequest) -> None:
        self._grid = grid = validated_market(request).grid
        self._lines = {line_id: index for index, line_id in enumerate(grid.flowgate_ids)}
        self._outages = {outage_id: index for index, outage_id in enumerate(grid.outage_ids)}

    def of(self, flows: Sequence[Flow]) -> Floats:
        """MW more on each flow for each MW injected at each bus, in the case's order."""
        lines = np.array([self._lines[flow.id] for flow in flows], np.intp)
        outages = np.array([self._outages.get(f.contingency_id, INTACT) for f in flows], np.intp)
        return self._grid.network.shift_factors(self._grid.line_weights(lines, outages))
