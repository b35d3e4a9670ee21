"""One reader for any path."""

from os import PathLike
from pathlib import Path

from flexclear.formats._files import decode, read_bytes
from flexclear.formats._imported import Imported, Log
from flexclear.formats._json import read_json
from flexclear.formats._options import ImportOptions


def read_request(path: str | PathLike[str], options: ImportOptions | None = None) -> Imported:
    """Read a request from any file or folder in a known format."""
    log = Log(options or ImportOptions())
    text = decode(read_bytes(Path(path), log), str(path), log)
    return log.finish(read_json(text, str(path), log))
