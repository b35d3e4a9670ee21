"""All that a replay has done so far, kept in a file so that it can go on after a stop."""

import json
import math
import threading
from collections import defaultdict
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from flexclear._spreadsheet import file_faults
from flexclear.faults import Fault, InvalidInputError

_FORMAT = "flexclear replay 1"
# The first release's checkpoints lack these figures, which are then unknown.
_UNRECORDED = dict.fromkeys(("moves_cost", "range_cost", "moved_mwh"), math.nan)


@dataclass(frozen=True)
class Outcome:
    """One interval under one policy. The counts are of samples of actual output."""

    status: str
    samples: int = 0
    cost: float = 0
    # Two parts of `cost`: of leaving the schedule, and of the range that bids bought.
    moves_cost: float = 0
    range_cost: float = 0
    available_mwh: float = 0
    curtailed_mwh: float = 0
    shortfall_mwh: float = 0
    beyond_band_mwh: float = 0
    unserved_mwh: float = 0
    moved_mwh: float = 0
    # The range of all VERs together, and the band of all load zones together.
    floor_mw: float = 0
    ceiling_mw: float = 0
    lowest_demand_mw: float = 0
    highest_demand_mw: float = 0
    inside: int = 0
    # The clearing was secure, no output was below a floor, and no demand was beyond a band.
    guaranteed: int = 0
    violations: int = 0
    guaranteed_violations: int = 0
    worst_violation_mw: float = 0


@dataclass(frozen=True)
class State:
    """As an interval ended: each generator's MW, or None if off, and each store's MWh."""

    generator_mw: list[float | None] = field(default_factory=list)
    stored_mwh: list[float] = field(default_factory=list)


class Journal:
    """With a `path`, each step is a line of JSON that is written before the next one begins."""

    def __init__(self, fingerprint: str, path: Path | None = None) -> None:
        # By interval, the ids of the units that commitment switched off.
        self.offline_ids: list[list[str]] = []
        self.outcomes: dict[str, list[Outcome]] = defaultdict(list)
        self.states: dict[str, State] = {}
        self._path, self._lock = path, threading.Lock()
        if path:
            with file_faults(path, "used"):
                self._open(path, {"format": _FORMAT, "inputs": fingerprint})

    def add_commitment(self, offline_ids: list[list[str]]) -> None:
        self._add({"offline_ids": offline_ids})

    def add_interval(self, policy: str, outcome: Outcome, state: State) -> None:
        step = {"policy": policy, "interval": len(self.outcomes[policy])}
        self._add(step | {"outcome": asdict(outcome), "state": vars(state)})

    def _add(self, step: dict[str, Any]) -> None:
        with self._lock:
            self._take(step)
            if self._path:
                with file_faults(self._path, "written"), self._path.open("ab") as file:
                    file.write(_line(step))

    def _take(self, step: dict[str, Any]) -> None:
        if "offline_ids" in step:
            self.offline_ids += step["offline_ids"]
            return
        outcomes = self.outcomes[step["policy"]]
        if step["interval"] != len(outcomes):
            raise ValueError("out of order")
        outcomes.append(Outcome(**_UNRECORDED | step["outcome"]))
        self.states[step["policy"]] = State(**step["state"])

    def _open(self, path: Path, header: dict[str, Any]) -> None:
        if not path.exists() or not path.stat().st_size:
            path.write_bytes(_line(header))
            return
        with path.open("r+b") as file:
            if file.readline(1_000) != _line(header):
                cause = "is no checkpoint of this replay's inputs and flags; name another file"
                raise InvalidInputError([Fault(str(path), cause)])
            for number, line in enumerate(iter(file.readline, b""), 2):
                if not line.endswith(b"\n"):
                    # The stop came in the middle of this line.
                    file.truncate(file.tell() - len(line))
                    break
                try:
                    self._take(json.loads(line))
                except (ValueError, KeyError, TypeError):
                    cause = "is damaged; delete it and all later lines to go on from there"
                    raise InvalidInputError([Fault(f"{path}, line {number}", cause)]) from None


def _line(step: dict[str, Any]) -> bytes:
    return json.dumps(step, separators=(",", ":")).encode() + b"\n"
