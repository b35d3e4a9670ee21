"""The constants that trade speed. None of them affects what is proven.

Each says how it was found:

    timed     by trial, on PGLib networks of 240 to 10,000 buses and the paper's 118 buses. None
              was searched systematically. `python -m benchmarks.clearing` times a change.
    reasoned  from the argument given, and not varied since.

Gaps are shares of the objective. *Work* is simplex steps times the LP's coefficients, of which one
core does about 2e8 a second. Unlike seconds, it does not make a result depend on the load.
"""

# Column generation

# Enough for a solve that only makes a start or a first answer. Reasoned: later steps move the
# objective by more than this.
ROUGH_GAP = 1e-4
# How far periods are solved apart before they are joined. Timed: what is left over costs many
# times more in the joined LP.
SEED_GAP = 1e-6
# Slack starts at this multiple of the dearest bid, and grows by the step while an optimum uses it.
# Reasoned: dearer slack makes the early duals, and so the first entries, wilder.
SLACK_PRICE_FACTOR, SLACK_PRICE_STEP, DEAREST_SLACK_FACTOR = 10, 100, 1e6
# Entries added for each side in a round, and the fewest kept outside the basis. Timed.
ENTRIES_A_TARGET, LEAST_SPARE_ENTRIES = 3, 200
# Further matchings tried before a period gets entries. Reasoned: each costs less than a round.
MATCHINGS = 3
# What assembling a round costs, in simplex steps. Reasoned: it ends polishing by many tiny rounds.
STEPS_OF_A_ROUND = 20


def polishing_steps(steps: int) -> float:
    """Steps to spend past the gap, since prices settle later than the cost. Reasoned: 5% more."""
    return 1_000 + steps / 20


# Line generation

# Reasoned: without entries a limit is one row, but with them it is a row for each side too.
LIMITS_A_ROUND, LIMITS_A_ROUND_WITH_ENTRIES = 50, 10
# Reasoned: further from the optimum, the lines that a policy overloads are seldom those that bind.
FIRST_LINE_CHECK_GAP = 0.02
# A screening also pools the limits that would be passed if the swing or the flow grew by these
# shares. Reasoned: a pooled limit costs one power flow, and a missed one a whole screening.
NEAR_SWING_SHARE, NEAR_FLOW_SHARE, LIMITS_A_SCREENING = 0.3, 0.03, 200
# A rolling market starts a new pool beyond this. Reasoned: each limit holds a number for each bus.
LARGEST_KEPT_POOL = 1500

# Quadratic costs

# A curve's first chords, and where new ones begin on the way from an award to its best. Timed.
FIRST_CHORDS, CHORD_STEPS = 4, (0.25, 0.5, 1.0)
# $/MWh by which a curve's slope may miss its price. Reasoned: far below a cent. The strict one
# applies when nothing else is left to close the gap.
CHORD_PRICE_TOLERANCE, STRICT_CHORD_PRICE_TOLERANCE = 2e-4, 2e-6

# Time decomposition

# Reasoned: on smaller periods Python's own time dominates, and threads only contend for the GIL.
COLUMNS_WORTH_A_THREAD = 500
# Timed: the relaxation of a smaller horizon, or of smaller periods, is quicker as one LP.
COLUMNS_SOLVED_AT_ONCE, COLUMNS_WORTH_A_ROUND = 8_000, 100

# The primal heuristic

# Steps from the last basis before an LP with fixed gains starts afresh. Timed: HiGHS presolves only
# without a basis, and on a large LP of this kind that makes each step about seven times quicker.
WARM_STEPS_WITH_FIXED_GAIN = 3_000

# When the simplex rounds hand over to ADMM


def simplex_work(units: int, sides: int, limits: int, relative_gap: float) -> float:
    """The work that the rounds get to bring a first period near its optimum. Timed.

    It is a share of what ADMM would take. For a tight gap they get more, since they end at a
    vertex, which has a sparse policy and is the quickest start for the next clearing.
    """
    admm_step_work = 6e4 + 0.046 * sides * (units + limits) * (limits + 40)
    admm_steps = 800 * (1e-4 / max(relative_gap, 1e-6)) ** 0.4
    return max(0.15 * admm_step_work * admm_steps, 3e8 if relative_gap < 1e-5 else 3e7)


# With more rows for a period's binding limits, a single round takes longer than ADMM. Timed.
MOST_EFFECT_ROWS = 10_000
# Each period that comes this near its optimum earns that work again, so many times. Timed.
NEAR_OPTIMUM_GAP, WORK_EARNED_BY_A_PERIOD = 1e-3, 5
# A round under way is given up at this multiple of the work. Reasoned: half a round is worthless.
ROUND_OVERRUN = 1.5


def simplex_leg_end(spent_work: float) -> float:
    """When the rounds next pause for the primal heuristic. Timed: small markets end before."""
    return max(4e8, 4 * spent_work)


# ADMM

# The two LPs that give the bounds are solved to this share of the wanted gap. Reasoned: their own
# gaps add to it.
BOUND_GAP_SHARE = 0.03
# Time kept for those LPs, as a multiple of their last. Reasoned: they vary from leg to leg.
SPARE_FACTOR = 1.5
# Step sizes: the overall factor, a column's as a share of its span, a move's as a multiple of its
# reserve, and an effect's as a multiple of the moves' that cause it. Timed, by steps to a gap.
FIRST_STEP, SPAN_SHARE, MOVE_STEP, EFFECT_STEP = 0.5, 0.15, 10, 2
# How far one variable's step, and one coupling row's, may adapt from those. Timed likewise.
STEP_SPREAD, LOOSEST_COUPLING = 100, 30
# The share of that adaptation which a market's next clearing undoes. Timed: it halves the steps.
LOOSENING = 0.7
# Added to each side's size, as a share of the mean. Reasoned: a side with no range needs one too.
LEAST_SIZE_SHARE = 0.02
# Steps on one period, from which all others start; then those of a first leg, cold and warm.
# Timed: the bounds take about a quarter of the time.
SEED_STEPS, FIRST_LEG_STEPS, FIRST_WARM_LEG_STEPS, LEG_GROWTH = 400, 250, 150, 1.25


def restart_steps(steps: int) -> int:
    """The length of the next Halpern run. Timed: short runs let the step sizes adapt early."""
    return max(min(100, max(10, steps // 3)), steps // 10)


def adaptation_rate(steps: int) -> float:
    """How fast step sizes adapt. Timed. It fades, as ADMM converges only for steps that settle."""
    return 0.4 / (1 + steps / 1000) if steps > 50 else 0


def has_admm_stalled(gaps: list[float], relative_gap: float, can_hand_over: bool) -> bool:
    """From the gap after each leg. Timed.

    The interior-point phase soon beats it. Without that, only the simplex rounds are left, which
    have already proven slow, so it gets longer.
    """
    if not can_hand_over:
        return len(gaps) > 16 or (len(gaps) > 6 and gaps[-1] > 0.8 * gaps[-6])
    if 5 * relative_gap < gaps[-1] < 1e-4:
        return True
    return len(gaps) > 4 and gaps[-1] > gaps[-4] / 2


# The interior-point phase

# Gondzio's correctors a step, and the share of the way to the boundary that it goes. Timed.
CORRECTORS, TO_BOUNDARY = 4, 0.9
# Entries and effects come by the thousand. At full weight their barriers bend the path. Timed.
ENTRY_WEIGHT, EFFECT_WEIGHT = 0.05, 0.15
# A start moves inside its bounds by at most this share of their distance, and treats a reduced cost
# as no less than this many $/MWh for each MW that it moves. Timed.
INSIDE_SHARE, START_STIFFNESS = 0.3, 0.1
# A path starts at the present gap, but within these. Timed: nearer the optimum its steps are tiny.
START_GAPS = (1e-4, 3e-2)
# A path ends at this share of the wanted gap. Reasoned: prices settle later than the cost.
PATH_GAP_SHARE = 0.03
# It holds the reserves that miss paying by this share of the mean range price, and those that the
# incumbent uses. Timed: its time grows with their cube.
PROMISING_SHARE, USED_RESERVE_MW = 0.1, 1e-3
# An entry smaller than this for each $/MWh that it loses is dropped. Reasoned: on the central path
# their product tends to zero.
VANISHING_MW_PER_LOSS = 1e-3
# Reasoned: the Schur complement is dense, and takes 200 MB for this many reserves.
MOST_RESERVES = 5_000
# Reasoned: several times what a healthy solve takes.
PATHS, MOST_NEWTON_STEPS = 5, 150
