"""Threads for work that falls apart by period. HiGHS and NumPy release the GIL while they run."""

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from threading import Event
from typing import TypeVar

from flexclear_server.engine.budget import Budget

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_CHECKPOINT_SECONDS = 0.05


class Workers:
    """Only the calling thread touches `budget`. Each task in another thread gets its own."""

    def __init__(self, budget: Budget, threads: int) -> None:
        self.budget, self.threads = budget, threads
        self._executor = ThreadPoolExecutor(threads, "solve")

    def close(self) -> None:
        self._executor.shutdown()

    def map(
        self, task: Callable[[_Item, Budget], _Result], items: Sequence[_Item]
    ) -> list[_Result]:
        """When this returns or raises, no task is running."""
        if self.threads == 1 or len(items) < 2:
            return [task(item, self.budget) for item in items]
        stop = Event()
        budgets = [Budget(self.budget.left_seconds, cancelled=stop.is_set) for _ in items]
        futures = [self._executor.submit(task, *each) for each in zip(items, budgets, strict=True)]
        try:
            while True:
                done, running = wait(futures, _CHECKPOINT_SECONDS, FIRST_EXCEPTION)
                for future in done:
                    future.result()
                if not running:
                    return [future.result() for future in futures]
                self.budget.checkpoint()
        finally:
            stop.set()
            wait(futures)
            self.budget.rounds += sum(budget.rounds for budget in budgets)
