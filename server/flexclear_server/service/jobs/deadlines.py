"""When a solve must stop."""

import math
import time
from dataclasses import dataclass

# How long past its limit the engine is waited for: longer if it has an answer to hand in.
_GRACE_SECONDS = 0.8
_GRACE_WITH_ANSWER_SECONDS = 5.0


@dataclass(frozen=True)
class Deadline:
    """Times on the monotonic clock. All count from the request's arrival, so queueing counts."""

    received_at: float
    #: When the engine should stop.
    stop_at: float
    #: The last moment at which a result can still be stored and sent.
    latest_at: float
    #: The last moment at which an error can still be sent. Nothing is committed after it.
    answer_at: float

    @classmethod
    def start(
        cls, request_seconds: float, call_seconds: float | None, server_seconds: float
    ) -> "Deadline":
        now = time.monotonic()
        # The engine refuses a negative or NaN limit; it must get the time to say so.
        solve_seconds = min(request_seconds if request_seconds > 0 else math.inf, server_seconds)
        if call_seconds is None:
            return cls(now, now + solve_seconds, math.inf, math.inf)
        # The engine may be a second late, and long solves have large results.
        room_seconds = min(call_seconds / 2, 1.5 + 0.02 * call_seconds)
        solve_seconds = min(solve_seconds, call_seconds - room_seconds)
        ends_at = now + call_seconds
        return cls(
            now, now + solve_seconds, ends_at - room_seconds / 3, ends_at - room_seconds / 10
        )

    @property
    def elapsed_seconds(self) -> float:
        return time.monotonic() - self.received_at

    @property
    def stop_unix_seconds(self) -> float:
        return time.time() + self.stop_at - time.monotonic()

    def seconds_to_answer(self, most_seconds: float) -> float:
        return min(self.answer_at - time.monotonic(), most_seconds)

    def seconds_to_give_up(self, has_answer: bool) -> float:
        grace_seconds = _GRACE_WITH_ANSWER_SECONDS if has_answer else _GRACE_SECONDS
        return min(self.stop_at + grace_seconds, self.latest_at) - time.monotonic()
