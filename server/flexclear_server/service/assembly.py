"""The service's parts put together, with its health and its chores."""

import asyncio
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, suppress
from typing import Any

import structlog
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from flexclear._credentials import bad_setting
from flexclear.v1.market_service_pb2_grpc import add_MarketServiceServicer_to_server
from flexclear.v1.redispatch_service_pb2_grpc import add_RedispatchServiceServicer_to_server
from flexclear_server.service import listener
from flexclear_server.service.access import Access
from flexclear_server.service.board import Board
from flexclear_server.service.desk import Desk
from flexclear_server.service.jobs import Executor
from flexclear_server.service.market_api import MarketApi
from flexclear_server.service.metrics import Metrics
from flexclear_server.service.queue import Queue
from flexclear_server.service.redispatch_api import RedispatchApi
from flexclear_server.service.settings import Settings
from flexclear_server.service.store import Store, StoreError
from flexclear_server.service.store.database import CONNECTIONS

_MARKET_SERVICE = "flexclear.v1.MarketService"
_REDISPATCH_SERVICE = "flexclear.v1.RedispatchService"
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
        access = Access(settings)
        self._server, self.address = listener.bind(settings)
        self._store = store = Store(settings.store)
        stack.callback(store.database.close)
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(CONNECTIONS))
        self._executor = executor
        self._board = board = Board(store, settings.policy_cache_mib * 2**20)
        metrics = Metrics(board.all_current)
        queue = Queue(executor, settings.queue_size)
        memory_bytes = settings.worker_memory_mib and settings.worker_memory_mib * 2**20
        self._desk = Desk(store, queue, board, metrics, memory_bytes)
        self._market = MarketApi(access, self._desk, store, settings.solve_limit_seconds)
        self._field = field = RedispatchApi(access, board, metrics, settings.max_streams)
        self._health = health.aio.HealthServicer()
        self._reported: int | None = None
        for name, meaning, read in (
            ("queued_markets", "Live markets waiting.", lambda: queue.waiting(studies=False)),
            ("queued_studies", "Studies waiting.", lambda: queue.waiting(studies=True)),
            ("running_solves", "Solves on workers.", lambda: queue.running),
            ("workers", "Solves that can run at once.", lambda: executor.capacity),
            ("open_streams", "Watchers and re-dispatch streams.", lambda: field.open_streams),
            ("policy_cache_bytes", "Policies cached on request.", lambda: board.cached_bytes),
            ("store_stale_seconds", "Since the store was last read.", lambda: board.stale_seconds),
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
            await self._board.refresh()
        except StoreError as error:
            raise bad_setting("store", f"{error}. Restore it from a backup") from None
        await self._probe_store()
        await self._report_health()
        # Re-dispatch needs neither the store nor a worker.
        await self._health.set(_REDISPATCH_SERVICE, health_pb2.HealthCheckResponse.SERVING)
        handlers: Any = (self._market, self._field)  # They write to the context, and yield nothing.
        add_MarketServiceServicer_to_server(handlers[0], server)
        add_RedispatchServiceServicer_to_server(handlers[1], server)
        health_pb2_grpc.add_HealthServicer_to_server(self._health, server)
        reflection.enable_server_reflection(
            (_MARKET_SERVICE, _REDISPATCH_SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME),
            server,
        )
        await server.start()
        # Streams never end by themselves; this cuts them, and their clients go elsewhere.
        stack.push_async_callback(server.stop, _LAST_WORDS_SECONDS)
        stack.push_async_callback(self._desk.close)
        for chore in (
            self._board.keep_fresh(),
            _every(_HEALTH_SECONDS, self._report_health),
            _every(_WRITE_PROBE_SECONDS, self._probe_failed_store),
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
            and self._board.stale_seconds < _STORE_SILENCE_SECONDS
        )

    async def _report_health(self) -> None:
        states = health_pb2.HealthCheckResponse
        state = states.SERVING if self._can_clear else states.NOT_SERVING
        if state != self._reported:
            self._reported = state
            _log.info("health changed", health=states.ServingStatus.Name(state))
            await self._health.set("", state)
            await self._health.set(_MARKET_SERVICE, state)

    async def _probe_store(self) -> None:
        with suppress(StoreError):  # The database remembers how its last write went.
            await asyncio.to_thread(self._store.try_writing)

    async def _probe_failed_store(self) -> None:
        if not self._store.database.writable:
            await self._probe_store()

    async def _tidy(self) -> None:
        if deleted := await asyncio.to_thread(self._store.delete_old, self._settings.retain_days):
            _log.info("old requests deleted", count=deleted)


async def _every(seconds: float, chore: Callable[[], Coroutine[None, None, None]]) -> None:
    while True:
        try:
            await chore()
        except Exception as error:
            _log.error("chore failed", chore=chore.__name__, reason=str(error))
        await asyncio.sleep(seconds)
