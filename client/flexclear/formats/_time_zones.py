"""The zone of times that are written without one."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo


def to_zone(name: str) -> tzinfo:
    """A zone of the IANA database, or a fixed offset. Raises a ValueError that gives the cause."""
    if name.upper() in ("UTC", "GMT", "Z"):
        return UTC
    if found := re.fullmatch(r"(?:UTC|GMT)?([-+])([01]?\d)(?::?([0-5]\d))?", name, re.IGNORECASE):
        offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        return timezone(-offset if found[1] == "-" else offset)
    try:
        # An abbreviation does not say whether clocks change: EST is in the database without
        # summer time, and CET with it.
        if "/" in name:
            return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        pass
    raise ValueError(f"{name!r} is no time zone; write it as America/Chicago, UTC or UTC-06:00")


def assumed_zone(name: str | None) -> tuple[tzinfo, str]:
    """The zone that the user gave, or else UTC, and the words with which a note says so."""
    if name is None:
        return UTC, "taken as UTC (see --time-zone)"
    return to_zone(name), f"taken as {name}"


def in_zone(moment: datetime, zone: tzinfo) -> datetime:
    """One time on its own, in UTC. Raises a ValueError if a change of clocks leaves it open."""
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=zone)
        if moment.utcoffset() != moment.replace(fold=1).utcoffset():
            cause = f"is skipped or repeated as clocks change in {zone}; add its offset from UTC"
            raise ValueError(f"{moment:%Y-%m-%d %H:%M} {cause}")
    return moment.astimezone(UTC)


def as_written(moment: datetime, zone: tzinfo) -> str:
    """A time for a message, on the clock of the user's table."""
    text = f"{moment.astimezone(zone):%Y-%m-%d %H:%M:%S}".removesuffix(":00")
    return text if zone is UTC else f"{text} {moment.astimezone(zone):%Z}"
