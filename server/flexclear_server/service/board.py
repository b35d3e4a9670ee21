"""Each market's policy in memory, kept in step with the store and the clock.

A query of the policy in force never waits for the store, so re-dispatch outlasts its outages.
"""

import asyncio
import itertools
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from weakref import WeakValueDictionary

import structlog
from cachetools import LRUCache

from flexclear._policy import Policy
from flexclear.v1 import policy_pb2
from flexclear_server.service.errors import not_found
from flexclear_server.service.store import Store, StoreError
from flexclear_server.service.succession import Horizon, Slot, now_us, timetable

# Asking is the same on every database, and unlike a notification it cannot be lost.
_POLL_SECONDS = 0.2
# Policies held beyond the one in force: an hour of five-minute periods without the store.
_LOOKAHEAD = 12

_log = structlog.get_logger()


class Posted:
    """One policy, ready to be sent or applied. It never changes."""

    def __init__(self, slot: Slot, serialized: bytes) -> None:
        self.slot = slot
        self.message = policy_pb2.Policy.FromString(serialized)
        self.law = Policy(self.message)
        # It is held as a message and as arrays, each less compact than the wire.
        self.size_bytes = 3 * len(serialized) + 8_192


@dataclass(frozen=True)
class _Market:
    horizons: frozenset[Horizon]
    #: From when each policy is in force, in order of time. None before the first has started.
    plan: list[tuple[int, Posted | None]]

    def at(self, at_us: int) -> Posted | None:
        posted = self.plan[0][1]
        for from_us, later in self.plan:
            if from_us > at_us:
                break
            posted = later
        return posted

    def next_change_us(self, after_us: int) -> float:
        return next((from_us for from_us, _ in self.plan[1:] if from_us > after_us), math.inf)


class Board:
    def __init__(self, store: Store, cache_bytes: int) -> None:
        self._store = store
        self._markets: dict[str, _Market] = {}
        self._published: dict[str, frozenset[Horizon]] = {}
        self._revision: int | None = None
        self._confirmed_at = -math.inf
        self._refreshing = asyncio.Lock()
        self._changes: WeakValueDictionary[str, asyncio.Event] = WeakValueDictionary()
        # For policies asked for by clearing or period.
        self._cache = LRUCache[Slot, Posted](cache_bytes, lambda posted: posted.size_bytes)

    @property
    def stale_seconds(self) -> float:
        return time.monotonic() - self._confirmed_at

    @property
    def cached_bytes(self) -> float:
        return self._cache.currsize

    def current(self, market_id: str) -> Posted | None:
        market = self._markets.get(market_id)
        return market.at(now_us()) if market else None

    def all_current(self) -> Iterator[Posted]:
        return filter(None, map(self.current, list(self._markets)))

    async def wait_for_change(self, market_id: str, timeout_seconds: float) -> None:
        """Returns when the market's policy may have changed, or earlier."""
        if market := self._markets.get(market_id):
            at_us = now_us()
            timeout_seconds = min(timeout_seconds, (market.next_change_us(at_us) - at_us) / 1e6)
        change = self._changes.setdefault(market_id, asyncio.Event())
        try:
            async with asyncio.timeout(timeout_seconds):
                await change.wait()
        except TimeoutError:
            pass

    async def horizon(self, clearing_id: str) -> Horizon | None:
        for horizon in itertools.chain.from_iterable(self._published.values()):
            if horizon.clearing_id == clearing_id:
                return horizon
        return await asyncio.to_thread(self._store.horizon, clearing_id)

    async def policy(self, slot: Slot) -> Posted:
        if posted := self._held(slot):
            return posted
        posted = await self._load(slot)
        if posted.size_bytes <= self._cache.maxsize:
            self._cache[slot] = posted
        return posted

    async def keep_fresh(self) -> None:
        failing = False
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            try:
                await self.refresh()
            except Exception as error:
                if not failing:
                    unforeseen = not isinstance(error, StoreError)
                    _log.error("policies cannot be read", reason=str(error), exc_info=unforeseen)
                failing = True
            else:
                if failing:
                    _log.info("policies can be read again")
                failing = False

    async def refresh(self) -> None:
        async with self._refreshing:
            asked_at = time.monotonic()
            revision = await asyncio.to_thread(self._store.revision)
            if revision != self._revision:
                self._published = await asyncio.to_thread(self._store.published)
                self._revision = revision
            failure, at_us = None, now_us()
            for market_id, horizons in self._published.items():
                old = self._markets.get(market_id)
                if old and old.horizons == horizons and old.next_change_us(0) > at_us:
                    continue
                try:
                    await self._plan(market_id, horizons)
                except Exception as error:
                    failure = error  # One unreadable policy must not hold up other markets.
            if failure:
                raise failure
            self._confirmed_at = asked_at

    async def _plan(self, market_id: str, horizons: frozenset[Horizon]) -> None:
        plan: list[tuple[int, Posted | None]] = []
        loaded: dict[Slot, Posted] = {}
        for from_us, slot in itertools.islice(timetable(horizons, now_us()), 1 + _LOOKAHEAD):
            if slot and slot not in loaded:
                loaded[slot] = self._held(slot) or await self._load(slot)
            # Where this clock is behind, another server may have retired the last policy early.
            plan.append((from_us, loaded[slot] if slot else self.current(market_id)))
        # One assignment, so that every query sees the old plan or the new.
        self._markets[market_id] = _Market(horizons, plan)
        if change := self._changes.pop(market_id, None):
            change.set()

    def _held(self, slot: Slot) -> Posted | None:
        if market := self._markets.get(slot.horizon.market_id):
            for _, posted in market.plan:
                if posted and posted.slot == slot:
                    return posted
        return self._cache.get(slot)

    async def _load(self, slot: Slot) -> Posted:
        clearing_id = slot.horizon.clearing_id
        serialized = await asyncio.to_thread(self._store.policy, clearing_id, slot.period)
        if serialized is None:
            raise not_found(f"clearing {clearing_id!r} is no longer stored")
        return Posted(slot, serialized)
