"""The service's parts put together, with its health and its chores."""

import asyncio
import math
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack

import structlog
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from flexclear._shared.settings import bad_setting
from flexclear.v1 import market_service_pb2, operator_service_pb2, redispatch_service_pb2
from flexclear_server.service.api import listener
from flexclear_server.service.api.access import Access
from flexclear_server.service.api.certificates import Certificates
from flexclear_server.service.api.dispatcher import Dispatcher
from flexclear_server.service.api.market import MarketApi
from flexclear_server.service.api.operator import OperatorApi
from flexclear_server.service.api.redispatch import RedispatchApi
from flexclear_server.service.jobs.admission import HEARTBEAT_SECONDS
from flexclear_server.service.jobs.coordinator import ClearingCoordinator
from flexclear_server.service.jobs.job import Executor
from flexclear_server.service.jobs.scheduler import JobScheduler
from flexclear_server.service.metrics import Metrics
from flexclear_server.service.policies.registry import PolicyRegistry
from flexclear_server.service.settings import Settings
from flexclear_server.service.store import Store, StoreError, ask_store
from flexclear_server.service.store.database import CONNECTIONS

_MARKET_SERVICE = market_service_pb2.DESCRIPTOR.services_by_name["MarketService"]
_OPERATOR_SERVICE = operator_service_pb2.DESCRIPTOR.services_by_name["OperatorService"]
_REDISPATCH_SERVICE = redispatch_service_pb2.DESCRIPTOR.services_by_name["RedispatchService"]
_HEALTH_SECONDS = 0.25
_STORE_SILENCE_SECONDS = 3
_WRITE_PROBE_SECONDS = 2
_TIDY_SECONDS = 3600
_LAST_WORDS_SECONDS = 0.3

_log = structlog.get_logger()


class Service:
    """Making one checks the settings and takes the ports. `stack` stops all in reverse."""

    def __init__(self, settings: Settings, executor: Executor, stack: AsyncExitStack) -> None:
        self._settings = settings
        self._stack = stack
        self._certificates = Certificates(settings)
        self._access = access = Access(settings, self._certificates.authorities)
        self._server, self.address = listener.bind(settings, self._certificates)
        self._store = store = Store(settings.store)
        stack.callback(store.database.close)
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(CONNECTIONS))
        self._executor = executor
        self._registry = registry = PolicyRegistry(store, settings.policy_cache_mib * 2**20)
        metrics = Metrics(registry.all_current)
        scheduler = JobScheduler(executor, settings.queue_size)
        memory_bytes = settings.worker_memory_mib and settings.worker_memory_mib * 2**20
        self._coordinator = ClearingCoordinator(store, scheduler, registry, metrics, memory_bytes)
        self._market = MarketApi(self._coordinator, store, settings.solve_limit_seconds)
        field = RedispatchApi(access, registry, metrics, settings.max_streams)
        apis = {
            _MARKET_SERVICE: self._market,
            _OPERATOR_SERVICE: OperatorApi(store, registry),
            _REDISPATCH_SERVICE: field,
        }
        dispatcher = Dispatcher(access, metrics)
        self._server.add_generic_rpc_handlers([dispatcher.handler(*each) for each in apis.items()])
        self._service_names = [service.full_name for service in apis]
        self._health = health.aio.HealthServicer()
        self._reported: dict[str, int] = {}
        self._store_failure = ""
        for name, meaning, read in (
            ("queued_markets", "Live markets waiting.", lambda: scheduler.waiting(studies=False)),
            ("queued_studies", "Studies waiting.", lambda: scheduler.waiting(studies=True)),
            ("running_solves", "Solves on workers.", lambda: scheduler.running),
            ("workers", "Solves that can run at once.", lambda: executor.capacity),
            ("open_streams", "Watchers and re-dispatch streams.", lambda: field.open_streams),
            ("policy_cache_bytes", "Policies cached on request.", lambda: registry.cached_bytes),
            (
                "store_stale_seconds",
                "Since the store was last read.",
                lambda: registry.stale_seconds,
            ),
            ("healthy", "1 if the server can clear a market.", lambda: self._can_clear),
        ):
            metrics.gauge(name, meaning, read)
        self._metrics_address = None
        if settings.metrics_listen:
            self._metrics_address, stop_metrics = listener.serve_metrics(
                settings.metrics_listen, settings.allow_public_metrics, metrics.registry
            )
            stack.callback(stop_metrics)

    async def start(self) -> None:
        server, stack = self._server, self._stack
        try:
            await self._registry.refresh()
        except StoreError as error:
            raise bad_setting("store", f"{error}. Check it, or restore a backup") from None
        await self._probe_store()
        await self._report_health()
        health_pb2_grpc.add_HealthServicer_to_server(self._health, server)
        reflection.enable_server_reflection(
            (*self._service_names, health.SERVICE_NAME, reflection.SERVICE_NAME),
            server,
        )
        await server.start()
        # Streams never end by themselves; this cuts them, and their clients go elsewhere.
        stack.push_async_callback(server.stop, _LAST_WORDS_SECONDS)
        stack.push_async_callback(self._coordinator.close)
        for chore in (
            self._registry.keep_fresh(),
            _every(_HEALTH_SECONDS, self._report_health),
            _every(_WRITE_PROBE_SECONDS, self._probe_store),
            _every(HEARTBEAT_SECONDS, self._coordinator.keep_request_ids),
            self._access.keep_fresh(),
            self._certificates.keep_fresh(),
            _every(_TIDY_SECONDS, self._tidy),
        ):
            stack.callback(asyncio.create_task(chore).cancel)
        _log.info(
            "listening",
            address=str(self.address),
            metrics_address=self._metrics_address and str(self._metrics_address),
            store=self._store.database.name,
            workers=self._executor.capacity,
        )

    async def drain(self) -> None:
        await self._health.enter_graceful_shutdown()
        await self._market.drain()

    @property
    def _can_clear(self) -> bool:
        return (
            self._executor.healthy
            and self._store.database.writable
            and not self._registry.outdated
            and self._registry.stale_seconds < _STORE_SILENCE_SECONDS
        )

    async def _report_health(self) -> None:
        states = health_pb2.HealthCheckResponse
        names = ("", _MARKET_SERVICE.full_name, _OPERATOR_SERVICE.full_name)
        serving = dict.fromkeys(names, self._can_clear)
        # Re-dispatch needs no worker, and outlasts an outage of the store, but not its upgrade.
        serving[_REDISPATCH_SERVICE.full_name] = not self._registry.outdated
        for name, is_serving in serving.items():
            state = states.SERVING if is_serving else states.NOT_SERVING
            if state != self._reported.get(name):
                self._reported[name] = state
                if not name:
                    _log.info("health changed", health=states.ServingStatus.Name(state))
                await self._health.set(name, state)

    async def _probe_store(self) -> None:
        """Only a write shows that a store is full or read-only, before a market finds it out."""
        try:
            await ask_store(self._store.try_writing)
        except StoreError as error:
            self._store.database.writable = False
            if str(error) != self._store_failure:
                _log.error("the store cannot be written", reason=str(error))
            self._store_failure = str(error)
        else:
            self._store_failure = ""

    async def _tidy(self) -> None:
        retain_days = self._settings.retain_days
        if deleted := await ask_store(lambda: self._store.delete_old(retain_days), math.inf):
            _log.info("old requests deleted", count=deleted)


async def _every(seconds: float, chore: Callable[[], Coroutine[None, None, None]]) -> None:
    while True:
        try:
            await chore()
        except Exception as error:
            _log.error("chore failed", chore=chore.__name__, reason=str(error))
        await asyncio.sleep(seconds)
