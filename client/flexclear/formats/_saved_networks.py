"""The files in which PyPSA and pandapower save a network, loaded by those tools themselves."""

import json
import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from flexclear.faults import InvalidInputError
from flexclear.formats._imported import Log

# The modules of the objects that hold a pandapower network's data.
_DATA_MODULES = re.compile(
    r"builtins|numpy|pandas(\.core\.(frame|series|indexes\.\w+))?|geopandas\.geodataframe"
    r"|pandapower\.(auxiliary|control\.util\.characteristic)"
)


def require(package: str, extra: str, title: str, name: str, log: Log) -> None:
    if find_spec(package) is None:
        log.refuse(name, f"is {title}, which needs the extra {extra}; run: pip install {package}")


def is_netcdf(data: bytes) -> bool:
    """Its fourth version is a kind of HDF5."""
    return data.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF\r\n"))


def load_netcdf(data: bytes, name: str, log: Log) -> Any:
    title = "a PyPSA netCDF file"
    require("pypsa", "pypsa", title, name, log)
    # PyPSA takes only a path, and goes by its suffix.
    with TemporaryDirectory() as folder, loading("pypsa", title, name, log):
        import pypsa

        path = Path(folder, "network.nc")
        path.write_bytes(data)
        # Given a file of an older version, PyPSA would ask the internet for its latest one.
        with pypsa.option_context("general.allow_network_requests", False):
            network = pypsa.Network(path.resolve())
    if network.buses.empty:
        log.refuse(name, f"cannot be read as {title}: it has no buses")
    return network


def load_pandapower(text: str, name: str, log: Log) -> Any:
    title = "a pandapower JSON file"
    require("pandapower", "pandapower", title, name, log)
    with loading("pandapower", title, name, log):
        from pandapower.file_io import from_json_string

        net = from_json_string(json.dumps(_data_only(json.loads(text))), convert=True)
    if not hasattr(net, "bus"):
        log.refuse(name, f"cannot be read as {title}: it holds no network")
    return net


def _data_only(value: Any) -> Any:
    """pandapower imports any module that a file names, so objects of other modules are blanked."""
    if isinstance(value, list):
        return [_data_only(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "_module" in value and not _DATA_MODULES.fullmatch(str(value["_module"])):
        return None
    data = {key: _data_only(item) for key, item in value.items()}
    # Tables and objects are JSON inside a string. pandapower would take other text for a path.
    if isinstance(data.get("_object"), str) and data.get("_module") not in ("builtins", "numpy"):
        data["_object"] = json.dumps(_data_only(json.loads(data["_object"])))
    return data


@contextmanager
def loading(package: str, title: str, name: str, log: Log) -> Iterator[None]:
    """Keeps the tool's progress messages off the terminal, and turns its errors into a fault."""
    logger = logging.getLogger(package)
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InvalidInputError:
        raise
    except Exception as error:  # Damage surfaces as any error of the tool or its libraries.
        log.refuse(name, f"cannot be read as {title}: {error}")
    finally:
        logger.setLevel(level)
