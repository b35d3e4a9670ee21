"""Everything that can be set on a server, with its default."""

import math
from dataclasses import dataclass, field
from pathlib import Path

from flexclear._shared.addresses import DEFAULT_ADDRESS
from flexclear.faults import Fault, InvalidInputError

_RANGES = {
    "retain_days": (1e-6, 1e6),
    "workers": (1, 1_024),
    "threads": (1, 1_024),
    "queue_size": (0, math.inf),
    "solve_limit_seconds": (0.001, math.inf),
    "worker_memory_mib": (1, math.inf),
    "max_streams": (1, math.inf),
    "policy_cache_mib": (0, math.inf),
    "drain_seconds": (0, 86_400),
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """`flexclear serve --help` says what each one means."""

    listen: str = DEFAULT_ADDRESS
    store: str = field(default="sqlite:///flexclear.db", repr=False)
    retain_days: float | None = None

    workers: int = 2
    threads: int | None = None
    cluster: str | None = None
    queue_size: int = 64
    solve_limit_seconds: float = 900
    worker_memory_mib: int | None = None
    max_streams: int = 1_000
    policy_cache_mib: int = 256
    drain_seconds: float = 25

    tls_cert: Path | None = None
    tls_key: Path | None = None
    tls_client_ca: Path | None = None
    access_file: Path | None = None
    allow_insecure: bool = False

    metrics_listen: str | None = None
    allow_public_metrics: bool = False

    # Not flags. The module that workers solve with, and the one token of a private server.
    engine: str = "flexclear_server.engine"
    private_token: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        faults = [
            Fault(name, f"is {value}, not {least:,} to {most:,}".replace("to inf", "or more"))
            for name, (least, most) in _RANGES.items()
            if (value := getattr(self, name)) is not None and not least <= value <= most
        ]
        if faults:
            raise InvalidInputError(faults)
