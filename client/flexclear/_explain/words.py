"""Statuses, counts and lists in plain words."""

from collections.abc import Sequence

from flexclear.v1.clearing_pb2 import Clearing, Status

# Less than this shows as 0.00 MW, $ or $/MW, and is not worth a mention.
NEGLIGIBLE = 0.005


def is_secure(clearing: Clearing) -> bool:
    """The status does not tell, as it is that of the market without any ignored line limits."""
    if clearing.HasField("secure"):
        return clearing.secure
    policies = [period.policy for period in clearing.periods]
    return bool(policies) and all(each.secure or each.aggregate.secure for each in policies)


def status_word(name: str) -> str:
    return name.removeprefix("STATUS_").lower().replace("_", " ")


def qualified_status(status: str, secure: bool) -> str:
    """The status in words, with a caution where it would pass for secure and is not."""
    misleads = status in ("STATUS_OPTIMAL", "STATUS_FEASIBLE") and not secure
    return status_word(status) + ", not secure" * misleads


def verdict(clearing: Clearing) -> str:
    return f"{status_word(Status.Name(clearing.status)).upper()}: {clearing.message}"


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def listed(names: Sequence[str], most: int | None = 3) -> str:
    """Such as "a, b and c", or "a, b, c and 4 more"."""
    shown = list(names[:most])
    if len(names) > len(shown):
        shown.append(f"{len(names) - len(shown):,} more")
    return " and ".join(filter(None, (", ".join(shown[:-1]), *shown[-1:])))


def first_of(names: Sequence[str], most: int = 3) -> str:
    """Such as "a, b, c and others", for a list that may have been cut and so gives no count."""
    return listed([*names[:most], "others"] if len(names) > most else names, None)


def amount(value: float, unit: str) -> str:
    """Prose needs fewer digits than a table."""
    return f"{value:z,.{0 if abs(value) >= 1000 else 2}f} {unit}"
