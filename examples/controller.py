"""A field controller that re-dispatches every two seconds, also while its server is away.

python examples/controller.py --market north
"""

import argparse
import itertools
import random
import sys
import time

import flexclear


def await_policy(controller: flexclear.Controller, market_id: str) -> flexclear.Policy:
    """A market exists from its first clearing, so a controller may be started before it."""
    try:
        return controller.wait_for_policy(2)
    except TimeoutError:
        unknown = "it does not exist, or has no clearing in force. Check --market"
        print(f"waiting for market {market_id!r}: {controller.error or unknown}", file=sys.stderr)
        return controller.wait_for_policy()


def read_output(policy: flexclear.Policy) -> dict[str, float]:
    """MW that each VER could give. A real controller would ask its SCADA system."""
    ranges = zip(policy.ver_ids, policy.floor_mw, policy.ceiling_mw, strict=True)
    return {ver: random.uniform(floor_mw, 1.1 * ceiling_mw) for ver, floor_mw, ceiling_mw in ranges}


def read_demand(policy: flexclear.Policy) -> dict[str, float]:
    """MW that each load zone takes, if the market has any."""
    bands = zip(policy.zone_ids, policy.zone_lowest_mw, policy.zone_highest_mw, strict=True)
    return {zone: random.uniform(lowest_mw, highest_mw) for zone, lowest_mw, highest_mw in bands}


def send_set_points(answer: flexclear.Redispatch) -> None:
    units = zip(answer.generator_ids, answer.generator_mw, strict=True)
    vers = zip(answer.ver_ids, answer.accepted_mw, strict=True)
    set_points = " ".join(f"{name}={mw:.3f}" for name, mw in (*units, *vers))
    alarm = "" if answer.secure and answer.stale_seconds < 30 else " ALARM"
    print(set_points + alarm, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description="Follows a market's policy with made-up wind.")
    parser.add_argument("--server", help="HOST:PORT, or several with commas")
    parser.add_argument("--market", default="north")
    parser.add_argument("--rounds", type=int, help="stop after this many")
    parser.add_argument("--cycle-seconds", type=float, default=2)
    arguments = parser.parse_args()

    with (
        flexclear.Client(arguments.server) as client,
        flexclear.Controller(client, arguments.market) as controller,
    ):
        for _ in itertools.islice(itertools.count(), arguments.rounds):
            policy = await_policy(controller, arguments.market)
            available_mw, demand_mw = read_output(policy), read_demand(policy)
            send_set_points(controller.redispatch(available_mw, zone_demand_mw=demand_mw))
            time.sleep(arguments.cycle_seconds)


if __name__ == "__main__":
    main()
