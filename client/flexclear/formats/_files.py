"""The one place where files are opened, unzipped, limited in size and decoded."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from flexclear._spreadsheet import file_faults
from flexclear.formats._imported import Log, quoted

MAX_BYTES = 64 * 2**20
TOO_LARGE = f"is larger than the limit of {MAX_BYTES // 2**20} MiB"

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, log: Log) -> bytes:
    """A file's content, gunzipped if need be."""
    with file_faults(path, "read"), path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        log.refuse(str(path), TOO_LARGE)
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            log.refuse(str(path), f"is a damaged gzip file: {error}")
        if len(data) > MAX_BYTES:
            log.refuse(str(path), f"{TOO_LARGE} once gunzipped")
    return data


def decode(data: bytes, name: str, log: Log) -> str:
    """Text with plain newlines, from Unicode in any form or from a code page."""
    encoding = _unicode_form(data)
    # Unicode overrules a code page, but ASCII reads the same in both.
    if data.isascii() or codecs.lookup(log.options.encoding or "utf-8").name.startswith("utf"):
        log.use("encoding")
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            log.refuse(f"{name}, line {line}", f"has a damaged character in {encoding.upper()}")
        text = _from_code_page(data, name, log)
    # The last is the end-of-file mark of DOS.
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
    if "\0" in text:
        log.refuse(name, "is not text, a workbook or a MATLAB file")
    return text


def _unicode_form(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each Latin letter or digit.
    head = data[:400]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            return encoding
    return None


def _from_code_page(data: bytes, name: str, log: Log) -> str:
    encoding = log.options.encoding or "cp1252"
    log.use("encoding")
    mended = data.decode("utf-8", "replace")
    broken = mended.count("\ufffd")
    if (
        not log.options.encoding
        and len(mended) - len(mended.encode("ascii", "ignore")) > 2 * broken
    ):
        line = mended.count("\n", 0, mended.index("\ufffd")) + 1
        log.refuse(f"{name}, line {line}", "has a damaged character in UTF-8; or give --encoding")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        log.refuse(f"{name}, line {line}", f"is neither UTF-8 nor {encoding}; give --encoding")
    if not log.options.encoding and (word := re.search(r"\w{0,20}[^\0-\x7f]\w{0,20}", text)):
        log.note(
            f"{name} is not Unicode and was read as Windows-1252. "
            f"If {quoted(word[0])} looks wrong, give --encoding."
        )
    return text
