"""What passes between the server and whatever solves for it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from flexclear.v1.clearing_pb2 import Progress

OnProgress = Callable[[Progress], None]

#: A worker that gives no sign of life for this long is taken to hang.
SILENCE_SECONDS = 10
#: How long a live market waits for a study to finish before it takes the study's worker.
STUDY_PATIENCE_SECONDS = 2


@dataclass(frozen=True)
class Job:
    clearing_id: str
    market_id: str
    #: A serialized `ClearRequest`.
    request: bytes
    #: On the wall clock, since the job may be read on another machine.
    deadline_unix_seconds: float
    memory_limit_bytes: int | None


class PeriodRecord(NamedTuple):
    #: A serialized `Period` without its policy, which controllers read on its own.
    awards: bytes
    policy: bytes


class Record(NamedTuple):
    """A serialized clearing. In pieces, so that the server never parses a large one at once."""

    summary: bytes
    periods: Sequence[PeriodRecord] = ()


class WorkerLostError(Exception):
    """The process that had the job has died, or hangs."""


class OutOfMemoryError(Exception):
    """The job needed more memory than a worker may have."""


class EngineCrashError(Exception):
    """The engine raised what it should not; the argument is the traceback."""


class Executor(Protocol):
    """Runs jobs in other processes, on this machine or on others."""

    @property
    def capacity(self) -> int:
        """How many jobs can run at once."""

    @property
    def healthy(self) -> bool:
        """Whether any worker is up."""

    async def start(self) -> None: ...

    async def close(self) -> None: ...

    async def run(self, job: Job, on_progress: OnProgress) -> Record:
        """Raises `InvalidInputError` or an error of this module. Cancelling it stops the solve."""
