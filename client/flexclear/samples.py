"""Small ready-made requests, to try the service without any data."""

from flexclear.v1.request_pb2 import ClearRequest

__all__ = ["six_bus"]


def six_bus() -> ClearRequest:
    """The six-bus market of H. Ye, IEEE Trans. Power Systems, 2018, doi 10.1109/TPWRS.2018.2790170.

    Scenario S3 with up bids of 5.1 and 6 $/MW, and line 1-4 congested, as in row 5 of its Table X.
    The paper prints no line data: these are those of the usual six-bus test network, with the
    limit of line 1-4 fitted to that table.
    """
    request = ClearRequest()
    case, bids = request.case, request.bids
    case.name = "six-bus"
    for bus in "123456":
        case.buses.add(id=bus)
    for line, reactance_pu, limit_mw in [
        ("1-2", 0.17, 200),
        ("1-4", 0.258, 88.734),
        ("2-3", 0.037, 200),
        ("2-4", 0.197, 100),
        ("3-6", 0.018, 100),
        ("4-5", 0.037, 200),
        ("5-6", 0.14, 100),
    ]:
        case.lines.add(
            id=line, from_bus=line[0], to_bus=line[2], reactance_pu=reactance_pu, limit_mw=limit_mw
        )
    for unit, bus, min_mw, max_mw, ramp_mw_per_hour, price in [
        ("G1", "1", 100, 210, 12, 10),
        ("G2", "2", 10, 100, 6, 13),
        ("G3", "6", 0, 20, 5, 18),
    ]:
        generator = case.generators.add(id=unit, bus=bus, min_mw=min_mw, max_mw=max_mw)
        generator.ramp_up_mw_per_minute = generator.ramp_down_mw_per_minute = ramp_mw_per_hour / 60
        cost = bids.energy_offers.add(resource_id=unit).cost
        # The paper's totals include 444.177 $/h of no-load cost.
        cost.constant, cost.linear = 444.177 / 3, price
    for ver, bus, lower_mw, forecast_mw, upper_mw, up_bid in [
        ("VER1", "5", 1, 16, 32, 5.1),
        ("VER2", "3", 2, 10, 24, 6),
    ]:
        case.vers.add(
            id=ver, bus=bus, forecast_mw=[forecast_mw], lower_mw=[lower_mw], upper_mw=[upper_mw]
        )
        bids.flexibility_bids.add(ver_id=ver).up.linear = up_bid
    for bus, demand_mw in [("3", 50), ("4", 100), ("5", 100)]:
        case.loads.add(id=f"L{bus}", bus=bus, demand_mw=[demand_mw])
    return request
