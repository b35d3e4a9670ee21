"""A field controller that re-dispatches every two seconds, also while its server is away.

python examples/controller.py --market north
"""

import argparse
import itertools
import random
import time

import flexclear


def read_telemetry(policy: flexclear.Policy) -> dict[str, float]:
    """MW that each VER could give. A real controller would ask its SCADA system."""
    ranges = zip(policy.ver_ids, policy.floor_mw, policy.ceiling_mw, strict=True)
    return {ver: random.uniform(floor_mw, 1.1 * ceiling_mw) for ver, floor_mw, ceiling_mw in ranges}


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
            telemetry = read_telemetry(controller.wait_for_policy())
            send_set_points(controller.redispatch(telemetry))
            time.sleep(arguments.cycle_seconds)


if __name__ == "__main__":
    main()
