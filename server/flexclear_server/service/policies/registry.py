"""Each market's policies in memory, kept in step with the store and the clock.

A query of the policy in force never waits for the store, so re-dispatch outlasts its outages.
"""

import asyncio
import itertools
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakValueDictionary

import structlog
from cachetools import LRUCache

from flexclear import Policy
from flexclear.v1 import policy_pb2
from flexclear_server.service.policies.in_force import Horizon, Slot, now_us, timetable
from flexclear_server.service.store import (
    DamagedError,
    NewerFormatError,
    Store,
    StoreError,
    ask_store,
)

# Polling works the same on every database, and unlike a notification it cannot be lost.
_POLL_SECONDS = 0.2
# The revision shows every change that a server makes. Reading everything now and then also picks
# up what it does not show, such as a damaged policy that has been repaired.
_REREAD_SECONDS = 5
# Policies held beyond the one in force: an hour of five-minute periods without the store.
_LOOKAHEAD = 12

_log = structlog.get_logger()


class LoadedPolicy:
    """One policy, ready to be sent or applied. It never changes."""

    def __init__(self, message: policy_pb2.Policy, horizon: Horizon) -> None:
        if horizon.expires_us is not None:
            message.end_time.FromMicroseconds(horizon.expires_us)
        self.message = message
        self.law = Policy(message)
        # It is held as a message and as arrays, each less compact than the wire.
        self.size_bytes = 3 * message.ByteSize() + 8_192


class Step(NamedTuple):
    """What a market follows from `from_us` until its next step."""

    from_us: int
    #: None while no clearing has started.
    slot: Slot | None
    #: None then too, and where the stored policy is damaged.
    policy: LoadedPolicy | None


_NOTHING = (Step(0, None, None),)


@dataclass
class _Market:
    horizons: frozenset[Horizon]
    steps: Sequence[Step]
    #: The latest revision of the store at which these were the market's horizons.
    revision: int

    def needs_planning(self, at_us: int) -> bool:
        """Whether a step has been used up, or the clock has been set back."""
        next_us = self.steps[1].from_us if len(self.steps) > 1 else math.inf
        return not self.steps[0].from_us <= at_us < next_us

    @property
    def damaged(self) -> bool:
        return any(step.slot and not step.policy for step in self.steps)


class PolicyRegistry:
    def __init__(self, store: Store, cache_bytes: int) -> None:
        self._store = store
        self._markets: dict[str, _Market] = {}
        self._published: dict[str, frozenset[Horizon]] = {}
        self._revision = -1
        self._read_at_us = 0
        self._confirmed_at = -math.inf
        #: Why no policy that is held is current, once a newer release has upgraded the store.
        self.outdated = ""
        self._refreshing = asyncio.Lock()
        self._changes: WeakValueDictionary[str, asyncio.Event] = WeakValueDictionary()
        self._reported_damage = LRUCache[tuple[str, int], bool](1_024)
        # For policies asked for by clearing or period.
        self._cache = LRUCache[tuple[str, int], LoadedPolicy](
            cache_bytes, lambda loaded: loaded.size_bytes
        )

    @property
    def stale_seconds(self) -> float:
        return time.monotonic() - self._confirmed_at

    @property
    def cached_bytes(self) -> float:
        return self._cache.currsize

    def steps(self, market_id: str) -> Sequence[Step]:
        """The step that a market is at, and the coming ones that are held."""
        return _NOTHING if self.outdated else self._held_steps(market_id)

    def check_current(self) -> None:
        """Sends the caller to another replica if this server can no longer follow the store."""
        if self.outdated:
            raise NewerFormatError(self.outdated)

    def revision(self, market_id: str) -> int:
        market = self._markets.get(market_id)
        return market.revision if market else self._revision

    def all_current(self) -> Iterator[Step]:
        for market_id in list(self._markets):
            step = self._held_steps(market_id)[0]
            yield step._replace(policy=None) if self.outdated else step

    async def wait_for_change(self, market_id: str, timeout_seconds: float) -> None:
        """Returns when the market's steps may have changed or its policy expired, or earlier."""
        # A watcher waits only when it has all news, so it has been told that its policy is over.
        self.check_current()
        current, *coming = self.steps(market_id)
        ends_us = [step.from_us for step in coming[:1]]
        if current.policy and current.policy.message.HasField("end_time"):
            ends_us.append(current.policy.message.end_time.ToMicroseconds())
        at_us = now_us()
        waits_seconds = [(end_us - at_us) / 1e6 for end_us in ends_us if end_us > at_us]
        change = self._changes.setdefault(market_id, asyncio.Event())
        with suppress(TimeoutError):
            async with asyncio.timeout(min([timeout_seconds, *waits_seconds])):
                await change.wait()

    async def horizon(self, clearing_id: str) -> Horizon | None:
        for horizon in itertools.chain.from_iterable(self._published.values()):
            if horizon.clearing_id == clearing_id:
                return horizon
        return await ask_store(lambda: self._store.horizon(clearing_id))

    async def policy(self, slot: Slot) -> LoadedPolicy:
        if loaded := self._held(slot):
            return loaded
        loaded = await self._load(slot)
        if loaded.size_bytes <= self._cache.maxsize:
            self._cache[slot.key] = loaded
        return loaded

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

    async def catch_up(self, timeout_seconds: float) -> None:
        """Tries to show a change that has just been stored. If that fails, the next poll does."""
        with suppress(StoreError, TimeoutError):
            async with asyncio.timeout(timeout_seconds):
                await self.refresh()

    async def refresh(self) -> None:
        async with self._refreshing:
            try:
                await self._follow_store()
            except NewerFormatError as error:
                if not self.outdated:
                    _log.error("policies are no longer current", reason=str(error))
                self.outdated = str(error)
                while self._changes:
                    self._changes.popitem()[1].set()
                raise
            self.outdated = ""

    async def _follow_store(self) -> None:
        asked_at, at_us = time.monotonic(), now_us()
        publications, revision = self._store.publications, self._revision
        due = not 0 <= at_us - self._read_at_us < _REREAD_SECONDS * 1e6
        if due or await ask_store(publications.revision) != revision:
            revision, self._published = await ask_store(lambda: publications.read(at_us))
        for market_id in self._published.keys() | self._markets.keys():
            horizons = self._published.get(market_id, frozenset())
            old = self._markets.get(market_id)
            unchanged = old and old.horizons == horizons and not (due and old.damaged)
            if old and unchanged and not old.needs_planning(now_us()):
                old.revision = revision
            else:
                await self._plan(market_id, horizons, revision)
        self._revision, self._confirmed_at = revision, asked_at
        for market_id in self._markets.keys() - self._published.keys():
            del self._markets[market_id]
        if due:
            self._read_at_us = at_us

    async def _plan(self, market_id: str, horizons: frozenset[Horizon], revision: int) -> None:
        steps = [
            Step(from_us, slot, await self._unless_damaged(slot) if slot else None)
            for from_us, slot in itertools.islice(timetable(horizons, now_us()), 1 + _LOOKAHEAD)
        ]
        # One assignment, so that every query sees the old steps or the new.
        self._markets[market_id] = _Market(horizons, steps, revision)
        if change := self._changes.pop(market_id, None):
            change.set()

    async def _unless_damaged(self, slot: Slot) -> LoadedPolicy | None:
        """A damaged policy must hold up neither its market's other periods nor other markets."""
        try:
            return self._held(slot) or await self._load(slot)
        except DamagedError as error:
            if slot.key not in self._reported_damage:
                self._reported_damage[slot.key] = True
                _log.error("policy damaged", market_id=slot.horizon.market_id, reason=str(error))
            return None

    def _held_steps(self, market_id: str) -> Sequence[Step]:
        market = self._markets.get(market_id)
        steps, at_us = market.steps if market else _NOTHING, now_us()
        while len(steps) > 1 and steps[1].from_us <= at_us:
            steps = steps[1:]
        return steps

    def _held(self, slot: Slot) -> LoadedPolicy | None:
        if market := self._markets.get(slot.horizon.market_id):
            for step in market.steps:
                if step.slot and step.policy and step.slot.key == slot.key:
                    return step.policy
        return self._cache.get(slot.key)

    async def _load(self, slot: Slot) -> LoadedPolicy:
        def load() -> LoadedPolicy:
            message = self._store.policy(*slot.key)
            try:
                return LoadedPolicy(message, slot.horizon)
            except (ValueError, IndexError):
                raise DamagedError.of_policy(*slot.key) from None

        return await ask_store(load)
