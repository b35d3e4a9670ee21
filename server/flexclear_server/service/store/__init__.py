"""Clearings on disk, in SQLite or PostgreSQL, through one code path.

Every method of a `Store` blocks, so the server calls them through `ask_store`.
"""

from flexclear_server.service.store.changes import Change
from flexclear_server.service.store.clearings import Store, Submission
from flexclear_server.service.store.errors import (
    DamagedError,
    NewerFormatError,
    StoreError,
    UnknownOutcomeError,
)
from flexclear_server.service.store.tickets import Ticket
from flexclear_server.service.store.waiting import ask_store

__all__ = [
    "Change",
    "DamagedError",
    "NewerFormatError",
    "Store",
    "StoreError",
    "Submission",
    "Ticket",
    "UnknownOutcomeError",
    "ask_store",
]
