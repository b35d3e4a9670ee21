"""An interior-point method over *all* entries of Ĝ in one period, for the last digits of the gap.

ADMM slows down near the optimum, while Newton steps speed up there. General solvers cannot take
them in time, since they miss the structure: the entries are an outer product, which is never stored
(`operator`), and the normal equations fall into a small block for each source (`normal`).

Like ADMM it only suggests gains and prices. If it gives up, the simplex rounds go on without it.
"""
