"""Variants of the six-bus market that between them have everything a clearing can report."""

from flexclear.samples import six_bus

# Markup for a browser, for Plotly and for Rich, a formula, and a cursor movement.
ODD_IDS = {
    "VER1": "<img src=x onerror=\"document.title='x'\">",
    "VER2": "</script><b>%{y}&amp;",
    "G1": "[red]G1[/red] :smile:",
    "G2": "=SUM(A1)",
    "G3": "G3\x1b[2J\nnext",
}


def line(request, line_id):
    return next(each for each in request.case.lines if each.id == line_id)


def odd_ids():
    request = six_bus()
    request.case.name = "<i>odd</i> $title"
    for item in (*request.case.generators, *request.case.vers):
        item.id = ODD_IDS[item.id]
    for offer in request.bids.energy_offers:
        offer.resource_id = ODD_IDS[offer.resource_id]
    for bid in request.bids.flexibility_bids:
        bid.ver_id = ODD_IDS[bid.ver_id]
    return request


def day():
    """Three periods with a store, a peaker to commit, an outage that binds and one that splits."""
    request = six_bus()
    case = request.case
    case.periods = 3
    case.start_time.FromJsonString("2030-01-01T06:00:00Z")
    case.loads[2].demand_mw[:] = [90, 100, 150]
    case.storage.add(
        id="battery", bus="4", max_charge_mw=10, max_discharge_mw=10, max_mwh=20, initial_mwh=10
    )
    peaker = case.generators.add(id="peaker", bus="5", min_mw=10, max_mw=60)
    peaker.commitment.startup_cost, peaker.commitment.initially_off = 50, True
    request.bids.energy_offers.add(resource_id="peaker").cost.linear = 40
    case.buses.add(id="7")
    case.lines.add(id="6-7", from_bus="6", to_bus="7", reactance_pu=0.1)
    for each in case.lines:
        each.emergency_limit_mw = 300
    line(request, "1-4").emergency_limit_mw = 110
    request.options.all_single_outages = request.options.commit_units = True
    return request


def infeasible():
    request = six_bus()
    line(request, "1-4").limit_mw = 50
    return request


def relaxed():
    request = infeasible()
    request.options.penalties.line_overload_price = 1000
    return request
