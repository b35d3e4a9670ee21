"""An interior-point pass over *all* policy entries of one period, to guide the simplex rounds.

With many binding lines the duals of a simplex round are one arbitrary corner of many, so they
price entries poorly and prove little. Central duals do neither. General solvers cannot supply
them in time, since they miss the structure: the entries are an outer product, never stored
(`operator`), and the normal equations fall into a small block for each VER (`normal`).

The guide yields a lower bound, and which entries and lines matter. The awards always come from
HiGHS, and if the guide fails the rounds go on without it.
"""
