"""Python client of the flexclear service."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flexclear._async_client import AsyncClient, AsyncRedispatchStream
    from flexclear._client import Client, RedispatchStream
    from flexclear._controller import Controller
    from flexclear._credentials import Credentials
    from flexclear._errors import ServiceError
    from flexclear._local import local
    from flexclear._policy import Policy, Redispatch
    from flexclear.faults import InvalidInputError

__all__ = [
    "AsyncClient",
    "AsyncRedispatchStream",
    "Client",
    "Controller",
    "Credentials",
    "InvalidInputError",
    "Policy",
    "Redispatch",
    "RedispatchStream",
    "ServiceError",
    "local",
]

# Loaded on first use, because gRPC and scipy take a moment and `flexclear --help` needs neither.
_HOMES = {
    "AsyncClient": "_async_client",
    "AsyncRedispatchStream": "_async_client",
    "Client": "_client",
    "Controller": "_controller",
    "Credentials": "_credentials",
    "InvalidInputError": "faults",
    "Policy": "_policy",
    "Redispatch": "_policy",
    "RedispatchStream": "_client",
    "ServiceError": "_errors",
    "local": "_local",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
