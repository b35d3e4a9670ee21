"""What to install when a part of flexclear is used that the light client leaves out."""

from importlib.util import find_spec

ANALYSIS_MODULES = ("pandas", "scipy", "openpyxl", "dateutil")


def require_analysis(feature: str, modules: tuple[str, ...] = ANALYSIS_MODULES) -> None:
    """Raises `ModuleNotFoundError` unless these modules of the extra "analysis" are installed."""
    _require(feature, modules, 'pip install "flexclear-client[analysis]"')


def require_server(feature: str) -> None:
    """Raises `ModuleNotFoundError` if only the client is installed."""
    remedy = "pip uninstall flexclear-client, then pip install . in a clone of the repository"
    _require(feature, ("flexclear_server",), remedy)


def absent(modules: tuple[str, ...]) -> list[str]:
    """Those top-level modules that are not installed. None is imported, as that takes time."""
    return [module for module in modules if not _is_installed(module)]


def _is_installed(module: str) -> bool:
    try:
        return find_spec(module) is not None
    except ImportError:
        return False
    except ValueError:  # It is loaded, but has no spec, as with a stand-in of a test.
        return True


def _require(feature: str, modules: tuple[str, ...], remedy: str) -> None:
    if lacking := absent(modules):
        problem = f"{feature} needs {', '.join(lacking)}, which the client alone leaves out"
        raise ModuleNotFoundError(f"{problem}. Run: {remedy}", name=lacking[0])
