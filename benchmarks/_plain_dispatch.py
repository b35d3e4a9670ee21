"""For scale: PyPSA's DC dispatch of a request's network, without ranges, ramps or curvature."""

import logging
import os
import sys
import time
import warnings

import numpy as np
import pandas as pd
import pypsa

from flexclear.v1.request_pb2 import ClearRequest
from flexclear_server.market.validation import validated_market


def plain_dispatch_seconds(request: ClearRequest) -> float:
    """Of `optimize`, from the built network to its result; NaN if it finds none."""
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    # HiGHS prints its banner before it is told not to.
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    market, lines = validated_market(request), request.case.lines
    units, vers, loads, buses = market.units, market.vers, market.loads, market.grid.bus_ids
    network = pypsa.Network(snapshots=range(market.periods))
    network.add("Bus", buses)
    network.add(
        "Line",
        market.grid.line_ids,
        bus0=[line.from_bus for line in lines],
        bus1=[line.to_bus for line in lines],
        x=[line.reactance_pu * (line.tap_ratio or 1) / 100 for line in lines],
        s_nom=np.minimum(market.grid.limit_mw, 1e6),
    )
    for kind, low_mw, high_mw in (
        (units, units.low_mw, units.high_mw),
        (vers, 0 * vers.forecast_mw, vers.forecast_mw),
    ):
        middles = zip(kind.costs, (low_mw[0] + high_mw[0]) / 2, strict=True)
        network.add(
            "Generator",
            kind.ids,
            bus=[buses[bus] for bus in kind.bus],
            p_nom=1.0,
            p_min_pu=pd.DataFrame(low_mw, columns=kind.ids),
            p_max_pu=pd.DataFrame(high_mw, columns=kind.ids),
            marginal_cost=[curve(mw + 0.5) - curve(mw - 0.5) for curve, mw in middles],
        )
    demand_mw = pd.DataFrame(loads.demand_mw, columns=loads.ids)
    network.add("Load", loads.ids, bus=[buses[bus] for bus in loads.bus], p_set=demand_mw)
    started = time.perf_counter()
    status, _ = network.optimize(
        io_api="direct", progress=False, solver_options={"threads": 1, "output_flag": False}
    )
    return time.perf_counter() - started if status == "ok" else float("nan")
