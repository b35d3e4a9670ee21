"""One line for each event on standard error: JSON, or plain text on a terminal."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import structlog

from flexclear_server.service import stderr


@contextmanager
def configured(level: str) -> Iterator[None]:
    stamps: list[Any] = [
        structlog.contextvars.merge_contextvars,
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso"),
        # The plain traceback: a richer one shows local variables, which may hold a secret.
        structlog.processors.format_exc_info,
    ]
    renderer = (
        structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)
        if os.isatty(2)
        else structlog.processors.JSONRenderer()
    )
    structlog.configure(
        processors=[*stamps, structlog.stdlib.ProcessorFormatter.wrap_for_formatter],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        # Through `logging`, which has the libraries' lines too.
        logger_factory=lambda: logging.getLogger("flexclear"),
    )
    formatter = structlog.stdlib.ProcessorFormatter(renderer, foreign_pre_chain=stamps)

    def notice_of_loss(count: int) -> str:
        event = {"msg": f"{count} log lines dropped", "levelname": "ERROR"}
        return formatter.format(logging.makeLogRecord(event)) + "\n"

    with stderr.buffered(notice_of_loss) as buffer:
        handler = logging.StreamHandler(buffer)
        handler.setFormatter(formatter)
        logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
        logging.getLogger("flexclear").setLevel(level.upper())
        yield
