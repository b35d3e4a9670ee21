"""Options that were given, but found nothing to act on. To pass over one would mislead."""

from collections.abc import Collection, Iterator

from flexclear.faults import Fault
from flexclear.formats._imported import Log
from flexclear.formats._options import flag
from flexclear.v1.options_pb2 import Options

# The options that say how tables are written.
TABLE_OPTIONS = ("time_zone", "date_order", "encoding", "decimal")

# These only stand in for what a network, or a table, does not say. A script may give them for every
# file, so one that says it all gets a note instead of a refusal.
_FOR_GAPS_IN_NETWORKS = ("ramp_percent", "tie_reactance_pu")
_FOR_GAPS_IN_TABLES = ("ver_band", "load_band", "time_zone", "date_order", "decimal")

_AT_READING = "give it when such a file is read"
_DROP = "leave it out"
# By option, why it found nothing to act on, and what to do. The code that acts calls `Log.use`.
_CAUSES = {
    "rating": "only the branches of a MATPOWER, PSS/E or similar file have ratings to choose from; "
    f"{_AT_READING}, or set the lines' limit_mw",
    "emergency_rating": "no branch of a MATPOWER, PSS/E or similar file with that rating is read; "
    f"{_AT_READING}, or set the lines' emergency_limit_mw",
    "reserves": "only a MATPOWER case or RTS-GMLC has reserve requirements to take; "
    f"{_AT_READING}, or add reserve_products",
    "ramp_percent": f"no generator lacks a ramp rate; {_DROP}, or replace rates with --offers",
    "tie_reactance_pu": f"no line has a reactance of 0; {_DROP}",
    "ver_band": f"each VER that is added or given a forecast has its bounds already; {_DROP}",
    "correlation": "there is no portfolio whose bounds are not known from --history; "
    f"give --portfolios, or {_DROP}",
    "load_band": f"--history gives every load zone its band; {_DROP}",
    "time_zone": f"no time without a zone is read; give it with the table or time, or {_DROP}",
    "date_order": f"no date such as 01/02/2030 is read; give it with the table, or {_DROP}",
    "encoding": f"no text is read, or only Unicode; give it with the file, or {_DROP}",
    "decimal": f"no table with numbers as text is read; give it with the table, or {_DROP}",
}


def refuse_unused(log: Log) -> None:
    for name, cause in _CAUSES.items():
        value = getattr(log.options, name)
        if value is None or value is False or (name, value) in log.used:
            continue
        if name in _FOR_GAPS_IN_NETWORKS or (name in _FOR_GAPS_IN_TABLES and log.has_read_a_table):
            log.note(f"{flag(name)} has no effect: {cause}.")
        else:
            log.fault(flag(name), f"has no effect: {cause}")
    log.check()


def unused_settings(options: Options, given: Collection[str]) -> Iterator[Fault]:
    """Of the settings `given` for one clearing, those that a server would accept and not use."""
    if "segments" in given and options.segments and options.objective != Options.OBJECTIVE_LP:
        yield Fault("segments", f"has no effect unless the objective is lp; set that, or {_DROP}")
