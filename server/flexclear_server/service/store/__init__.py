"""Clearings on disk, in SQLite or PostgreSQL, through one code path."""

from flexclear_server.service.store.clearings import Store, Ticket
from flexclear_server.service.store.database import StoreError

__all__ = ["Store", "StoreError", "Ticket"]
