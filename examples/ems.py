"""An energy management system that clears a market every five minutes.

flexclear serve &
python examples/ems.py --market north
"""

import argparse
import itertools
import time
from datetime import UTC, datetime, timedelta

import flexclear
from flexclear.samples import six_bus
from flexclear.v1.clearing_pb2 import Clearing, Status
from flexclear.v1.request_pb2 import ClearRequest

# The codes after which the same request may well succeed.
PASSING = ("UNAVAILABLE", "ABORTED", "RESOURCE_EXHAUSTED")


def request_for(market_id: str, start: datetime, interval: timedelta) -> ClearRequest:
    """A real EMS would fill in its network model, forecasts and bids here."""
    request = six_bus()
    request.market_id = market_id
    # One id for each interval: however often it is sent, it is cleared and published once.
    request.request_id = f"{market_id}/{start.isoformat()}"
    request.case.start_time.FromDatetime(start)
    request.case.interval_minutes = interval / timedelta(minutes=1)
    request.case.response_minutes = 60  # The sample's units are slow.
    return request


def clear_by(client: flexclear.Client, request: ClearRequest, deadline: float) -> Clearing:
    while True:
        try:
            return client.clear(request, timeout_seconds=deadline - time.monotonic())
        except flexclear.ServiceError as error:
            pause_seconds = error.retry_after_seconds or 1
            if error.code.name not in PASSING or time.monotonic() + pause_seconds > deadline:
                raise
            time.sleep(pause_seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description="Clears the six-bus market every five minutes.")
    parser.add_argument("--server", help="HOST:PORT, or several with commas")
    parser.add_argument("--market", default="north")
    parser.add_argument("--rounds", type=int, help="stop after this many")
    arguments = parser.parse_args()

    interval, now = timedelta(minutes=5), datetime.now(UTC)
    first = now.replace(minute=now.minute - now.minute % 5, second=0, microsecond=0)
    with flexclear.Client(arguments.server) as client:
        for number in itertools.islice(itertools.count(), arguments.rounds):
            # Each interval is cleared one interval ahead, and takes over when it starts.
            start = first + number * interval
            time.sleep(max((start - interval - datetime.now(UTC)).total_seconds(), 0))
            request = request_for(arguments.market, start, interval)
            try:
                clearing = clear_by(client, request, time.monotonic() + 240)
            except flexclear.ServiceError as error:
                print(f"{start:%H:%M} not cleared, so the last policy stays in force: {error}")
            else:
                print(f"{start:%H:%M} {Status.Name(clearing.status)} {clearing.objective:.2f} $")


if __name__ == "__main__":
    main()
