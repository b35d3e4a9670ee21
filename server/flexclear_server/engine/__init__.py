"""From a request to a checked clearing: market → model → solve → results.

Nothing here knows of gRPC, processes or the store. One process runs one clearing at a time.
"""

import math
from collections import OrderedDict
from collections.abc import Callable

from flexclear_server.engine import load_pyomo  # noqa: F401

# isort: split
import psutil
from pyomo.common.gc_manager import PauseGC

from flexclear.samples import six_bus
from flexclear.v1 import clearing_pb2
from flexclear.v1.clearing_pb2 import Clearing, Progress
from flexclear.v1.options_pb2 import Options
from flexclear.v1.request_pb2 import ClearRequest
from flexclear_server.engine.backends.program import InfeasibleError, SolverError
from flexclear_server.engine.budget import (
    MOST_FINISHING_SHARE,
    SOLVER,
    Budget,
    CancelledError,
    OutOfTimeError,
)
from flexclear_server.engine.results.clearing import cleared
from flexclear_server.engine.results.verdict import infeasible
from flexclear_server.engine.solve.colgen import WarmStart
from flexclear_server.engine.solve.diagnosis import diagnose, diagnose_bands
from flexclear_server.engine.solve.stages import Stages, UncoveredBandError
from flexclear_server.intake.validation import working_market
from flexclear_server.intake.working_unit import WorkingUnit
from flexclear_server.market.market import Market

__all__ = ["CancelledError", "clear", "warm_up"]

_DEFAULT_GAP = 1e-6
_MARKETS_REMEMBERED = 8
_warm_starts: OrderedDict[str, WarmStart] = OrderedDict()


def clear(
    request: ClearRequest,
    *,
    time_limit_seconds: float = math.inf,
    on_progress: Callable[[Progress], None] = lambda _: None,
    cancelled: Callable[[], bool] = lambda: False,
    memory_limit_bytes: int | None = None,
    threads: int = 1,
) -> Clearing:
    """Raises `InvalidInputError` for a faulty request, and `CancelledError` once `cancelled`."""
    options = request.options
    own_limit_seconds = options.time_limit_seconds if options.time_limit_seconds > 0 else math.inf
    budget = Budget(min(time_limit_seconds, own_limit_seconds), on_progress, cancelled, threads)
    # Pyomo makes many small objects, which the collector would walk again and again.
    with PauseGC():
        with budget.timing("validation"):
            market, unit = working_market(request)
        budget.scale = 1 / unit.per_mw
        stages = Stages(
            budget,
            written_out=options.method == Options.METHOD_FULL,
            relative_gap=options.relative_gap or _DEFAULT_GAP,
            memory_bytes=memory_limit_bytes or psutil.virtual_memory().total // 2,
            warm=_warm_start(request.market_id),
        )
        clearing = _clear(request, market, unit, stages)
    if clearing.status == clearing_pb2.STATUS_FAILED:
        _warm_starts.pop(request.market_id, None)
    clearing.market_id, clearing.request_id = request.market_id, request.request_id
    clearing.skipped_outage_line_ids.extend(market.grid.skipped_outage_line_ids)
    statistics = clearing.statistics
    statistics.rounds, statistics.warm_start = budget.rounds, bool(stages.warm.was_used)
    statistics.solver_seconds = budget.stage_seconds[SOLVER]
    statistics.stage_seconds.update(budget.stage_seconds)
    clearing.solve_seconds = budget.elapsed_seconds
    return clearing


def warm_up() -> None:
    """Pay for Pyomo's lazy imports and first compile before a real request has to."""
    clear(six_bus())


def _clear(request: ClearRequest, market: Market, unit: WorkingUnit, stages: Stages) -> Clearing:
    budget, options = stages.budget, request.options
    finishing_seconds = min(_finishing_seconds(market), MOST_FINISHING_SHARE * budget.limit_seconds)
    solved_by_seconds = budget.limit_seconds - finishing_seconds
    with budget.until(solved_by_seconds), budget.insecure(options.ignore_line_limits):
        try:
            outcome = stages.run(market, commit_units=options.commit_units)
        except OutOfTimeError:
            message = "Time ran out before any secure clearing was found."
            return Clearing(status=clearing_pb2.STATUS_TIMED_OUT, message=message)
        except SolverError as error:
            message = f"The solve failed: {error}."
            return Clearing(status=clearing_pb2.STATUS_FAILED, message=message)
        except UncoveredBandError as error:
            return infeasible(diagnose_bands(error.market, error.fixed, budget), unit)
        except InfeasibleError:
            found = diagnose(market, budget, stages.memory_bytes, commit_units=options.commit_units)
            return infeasible(found, unit)
    with budget.timing("results"):
        return cleared(request, outcome, unit, budget)


def _finishing_seconds(market: Market) -> float:
    """A generous estimate of the time that the security check and the messages take."""
    network, vers = market.grid.network, len(market.vers.ids)
    elements = network.bus_count + network.line_count
    per_element = 1e-5 + 7e-8 * vers + 2e-8 * len(market.grid.outages)
    return market.periods * (elements * per_element + 4e-7 * len(market.units.ids) * vers)


def _warm_start(market_id: str) -> WarmStart:
    """A study starts cold, so that its result does not depend on what ran before."""
    warm = _warm_starts.pop(market_id, None) or WarmStart()
    warm.was_used = None
    if market_id:
        _warm_starts[market_id] = warm
        if len(_warm_starts) > _MARKETS_REMEMBERED:
            _warm_starts.popitem(last=False)
    return warm
