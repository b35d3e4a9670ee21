"""METHOD_GENERATED: policy entries, line limits and chords are added as the duals ask for them.

Each period keeps what it has gained, with its place in the simplex basis (`period`). A round
writes some periods onto a `sheet` as one LP and solves it warm (`group`). Since no state lives in
the solver, periods can be solved apart and joined, seeded from one another, and kept for the
market's next clearing (`search`).
"""
