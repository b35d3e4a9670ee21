"""What makes a case sound, field by field."""

from flexclear_server.market.checks import Place

# In seconds since 1970: from year 1 up to a year before protobuf's last.
_EARLIEST, _LATEST = -62_135_596_800, 253_370_764_800
_MAX_MINUTES = 7 * 24 * 60


def check_grid(case: Place) -> None:
    case.number_or_default("base_mva", 1e-6)
    if not case.message.buses:
        case.fault("buses", "a case needs at least one bus")
    buses = {bus.message.id for bus in case.each("buses", "bus")}
    lines: set[str] = set()
    for line in case.each("lines", "line", taken=lines):
        line.known("from_bus", "bus", buses)
        line.known("to_bus", "bus", buses)
        if line.message.from_bus == line.message.to_bus:
            line.fault("to_bus", "both ends are at one bus")
        if line.number("reactance_pu") and abs(line.message.reactance_pu) < 1e-9:
            line.fault("reactance_pu", "is zero; give a tie a small reactance, such as 1e-5")
        line.number("limit_mw", 0)
        line.number("emergency_limit_mw", 0)
        line.number_or_default("tap_ratio", 1e-3, 1e3)
        line.number("phase_shift_degrees", -360, 360)
    for contingency in case.each("contingencies", "contingency"):
        failed = contingency.message.line_ids
        contingency.all_known("line_ids", "line", lines, failed)
        if not failed or len(set(failed)) < len(failed):
            contingency.fault("line_ids", "must name at least one line, and each only once")


def check_fleet(case: Place) -> None:
    case.number_or_default("periods", 1)
    case.number_or_default("interval_minutes", 1e-3, _MAX_MINUTES)
    case.number_or_default("response_minutes", 1e-3, _MAX_MINUTES)
    periods = max(1, case.message.periods)
    start = case.message.start_time
    end_seconds = start.seconds + periods * 60 * _MAX_MINUTES
    if not (start.seconds >= _EARLIEST and end_seconds <= _LATEST and 0 <= start.nanos < 1e9):
        case.fault("start_time", "is not a valid time")

    buses = {bus.id for bus in case.message.buses}
    resources: set[str] = set()
    for field, noun, check in (
        ("generators", "generator", _check_generator),
        ("storage", "storage", _check_storage),
        ("vers", "VER", _check_ver),
    ):
        for resource in case.each(field, noun, taken=resources):
            resource.known("bus", "bus", buses)
            check(resource, periods)
    for load in case.each("loads", "load"):
        load.known("bus", "bus", buses)
        load.series("demand_mw", periods)


def _check_generator(unit: Place, periods: int) -> None:
    message = unit.message
    limits = {}
    for field in ("min_mw", "max_mw"):
        sound = unit.number(field)
        if getattr(message, f"{field}_by_period"):
            limits[f"{field}_by_period"] = unit.series(f"{field}_by_period", periods)
        else:
            limits[field] = [getattr(message, field)] if sound else []
    unit.ordered(**limits)
    unit.number("initial_mw")
    for field in ("ramp_up_mw_per_minute", "ramp_down_mw_per_minute", "participation"):
        unit.number(field, 0)
    if message.online:
        unit.series("online", periods)
    if message.HasField("commitment"):
        commitment = unit.child("commitment")
        for field in (
            "startup_cost",
            "min_up_minutes",
            "min_down_minutes",
            "initial_state_minutes",
        ):
            commitment.number(field, 0)
        if message.commitment.initially_off and message.initial_mw:
            unit.fault("initial_mw", f"is {message.initial_mw:g}, but the unit is initially off")


def _check_storage(store: Place, _: int) -> None:
    for field in ("max_charge_mw", "max_discharge_mw", "ramp_mw_per_minute", "participation"):
        store.number(field, 0)
    for field in ("charge_efficiency", "discharge_efficiency"):
        store.number_or_default(field, 0.01, 1)
    level = {
        field: [getattr(store.message, field)] if store.number(field, 0) else []
        for field in ("min_mwh", "initial_mwh", "final_min_mwh", "max_mwh")
    }
    for low, high in (
        ("min_mwh", "max_mwh"),
        ("min_mwh", "initial_mwh"),
        ("initial_mwh", "max_mwh"),
        ("final_min_mwh", "max_mwh"),
    ):
        store.ordered(**{low: level[low], high: level[high]})


def _check_ver(ver: Place, periods: int) -> None:
    lower_mw, forecast_mw, upper_mw = (
        ver.series(field, periods, 0) for field in ("lower_mw", "forecast_mw", "upper_mw")
    )
    ver.ordered(lower_mw=lower_mw, forecast_mw=forecast_mw)
    ver.ordered(forecast_mw=forecast_mw, upper_mw=upper_mw)
