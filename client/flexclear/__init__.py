"""Clear markets on a flexclear server, and re-dispatch from their policies."""

import importlib
from typing import TYPE_CHECKING, Any

from flexclear import _extras

if TYPE_CHECKING:
    from flexclear._async_client import AsyncClient, AsyncRedispatchStream
    from flexclear._client import Client, RedispatchStream
    from flexclear._controller import Controller
    from flexclear._credentials import Credentials
    from flexclear._errors import ServiceError
    from flexclear._local import local
    from flexclear._notebook.market import Market, clear
    from flexclear._notebook.result import Result
    from flexclear._policy import Policy, Redispatch
    from flexclear.faults import InvalidInputError

__all__ = [
    "AsyncClient",
    "AsyncRedispatchStream",
    "Client",
    "Controller",
    "Credentials",
    "InvalidInputError",
    "Market",
    "Policy",
    "Redispatch",
    "RedispatchStream",
    "Result",
    "ServiceError",
    "clear",
    "local",
]

# Loaded on first use, because gRPC and NumPy take a moment and `flexclear --help` needs neither.
_HOMES = {
    "AsyncClient": "_async_client",
    "AsyncRedispatchStream": "_async_client",
    "Client": "_client",
    "Controller": "_controller",
    "Credentials": "_credentials",
    "InvalidInputError": "faults",
    "Market": "_notebook.market",
    "Policy": "_policy",
    "Redispatch": "_policy",
    "RedispatchStream": "_client",
    "Result": "_notebook.result",
    "ServiceError": "_errors",
    "clear": "_notebook.market",
    "local": "_local",
}
_NEED_ANALYSIS = ("Market", "Result", "clear")

if not TYPE_CHECKING:
    # With the client alone, `import *` and `help` still work, on the names that it can load.
    if _extras.absent(_extras.ANALYSIS_MODULES):
        __all__ = [name for name in __all__ if name not in _NEED_ANALYSIS]

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        if name in _NEED_ANALYSIS:
            _extras.require_analysis(f"{__name__}.{name}")
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
