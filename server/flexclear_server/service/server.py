"""A server's life: start, run until told to stop, drain."""

import asyncio
import importlib
import signal
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, suppress

import structlog

from flexclear._shared.addresses import Address
from flexclear._shared.settings import bad_setting
from flexclear_server.service.jobs.cores import threads_per_solve
from flexclear_server.service.jobs.job import Executor, WorkerLostError
from flexclear_server.service.jobs.local_pool import LocalPool
from flexclear_server.service.settings import Settings

_log = structlog.get_logger()


async def serve(
    settings: Settings,
    stop: asyncio.Event | None = None,
    on_ready: Callable[[Address], None] = lambda _: None,
) -> None:
    """Runs until SIGTERM, SIGINT or `stop`. Bad settings raise `InvalidInputError`."""
    stop = stop or asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with AsyncExitStack() as stack:
        executor = _executor(settings)
        stack.push_async_callback(executor.close)
        # Workers warm up while this process does its own imports, which take about as long.
        warming = asyncio.create_task(executor.start())
        stack.callback(warming.cancel)
        await asyncio.to_thread(importlib.import_module, f"{__package__}.assembly")
        if not settings.private_token:
            # A shared server must not stop to import this while controllers depend on it.
            await asyncio.to_thread(importlib.import_module, "flexclear_server.intake.validation")
        from flexclear_server.service.assembly import Service

        service = Service(settings, executor, stack)
        try:
            if not await _unless(stop, warming):
                return
        except WorkerLostError as error:
            raise bad_setting("workers", f"{error}; its own error stands above") from None
        await service.start()
        on_ready(service.address)
        await stop.wait()
        stop.clear()  # A second signal ends the wait for running solves.
        _log.info("draining")
        with suppress(TimeoutError):
            async with asyncio.timeout(settings.drain_seconds):
                await _unless(stop, service.drain())
    _log.info("stopped")


def _executor(settings: Settings) -> Executor:
    if not settings.cluster:
        threads = threads_per_solve(settings.threads, settings.workers)
        if threads < (settings.threads or 0):
            _log.warning("too few cores for the threads asked for", threads=threads)
        return LocalPool(settings.workers, settings.engine, threads)
    try:
        from flexclear_server.service.jobs.dask_pool import DaskPool
    except ImportError:
        problem = "a Dask cluster needs the extra `cluster`: pip install '.[cluster]'"
        raise bad_setting("cluster", problem) from None
    return DaskPool(settings.cluster, settings.engine, settings.threads)


async def _unless(stop: asyncio.Event, work: Awaitable[None]) -> bool:
    """Does `work` unless `stop` comes first. Returns whether it was done."""
    working, stopping = asyncio.ensure_future(work), asyncio.create_task(stop.wait())
    try:
        await asyncio.wait([working, stopping], return_when=asyncio.FIRST_COMPLETED)
        if working.done():
            working.result()
        return working.done()
    finally:
        working.cancel()
        stopping.cancel()
