"""The requests that the clearing benchmark times, and the changes that it makes to them."""

from pathlib import Path

import numpy as np
from google.protobuf import json_format

from benchmarks._markets import Recipe, build
from flexclear.formats import read_request
from flexclear.v1.options_pb2 import Options
from flexclear.v1.request_pb2 import ClearRequest

_FORECAST_MOVE = 0.01


def request_files(folder: Path) -> dict[str, Path]:
    paths = sorted(folder.glob("*.json*"))
    return {path.name.split(".json")[0]: path for path in paths}


def load(source: Path | Recipe, seed: int) -> ClearRequest:
    return read_request(source).request if isinstance(source, Path) else build(source, seed)


def changed(request: ClearRequest, **options: object) -> ClearRequest:
    copy = ClearRequest()
    copy.CopyFrom(request)
    json_format.ParseDict(options, copy.options)
    return copy


def has_outages(request: ClearRequest) -> bool:
    return request.options.all_single_outages or bool(request.case.contingencies)


def is_quadratic(request: ClearRequest) -> bool:
    bids = request.bids
    curves = [offer.cost for offer in bids.energy_offers]
    curves += [bid.benefit for bid in bids.demand_bids]
    curves += [curve for bid in bids.flexibility_bids for curve in (bid.up, bid.down)]
    is_segmented = request.options.objective == Options.OBJECTIVE_LP
    return not is_segmented and any(curve.quadratic for curve in curves)


def dispatch_only(request: ClearRequest) -> ClearRequest:
    plain = changed(request, mode="MODE_DISPATCH_ONLY")
    for name in ("policy", "symmetric_ranges", "ramp_between_redispatches", "max_gain"):
        plain.options.ClearField(name)
    return plain


def rolled_on(request: ClearRequest, seed: int) -> ClearRequest:
    """One period later, with each load and each VER moved up or down by 1%.

    The new last period continues the trend of the two before it.
    """
    rolled, rng = changed(request), np.random.default_rng(seed)
    for series in (
        *((load.demand_mw,) for load in rolled.case.loads),
        *((ver.forecast_mw, ver.lower_mw, ver.upper_mw) for ver in rolled.case.vers),
    ):
        before_mw, last_mw = [series[0][0], *series[0]][-2:]
        growth = last_mw / before_mw if before_mw * last_mw > 0 else 1
        factor = 1 + _FORECAST_MOVE * rng.choice([-1, 1])
        for mw in series:
            mw[:] = factor * np.array([*mw[1:], growth * mw[-1]])
    return rolled
