"""One period of a clearing as a message."""

from flexclear.v1.clearing_pb2 import Period
from flexclear_server.engine.results import network, ranges, units
from flexclear_server.engine.results.figures import Figures
from flexclear_server.engine.results.policy import write_policy
from flexclear_server.engine.results.settlement import settlement_message


def write_period(period: Period, figures: Figures) -> None:
    period.index = figures.t
    units.write_units(period, figures)
    units.write_products(period, figures)
    ranges.write_ranges(period, figures)
    network.write_loads_and_buses(period, figures)
    network.write_flows(period, figures)
    network.write_outage_flows(period, figures)
    network.write_links(period, figures)
    write_policy(period, figures)
    period.settlement.CopyFrom(settlement_message(figures.payments.totals()))
