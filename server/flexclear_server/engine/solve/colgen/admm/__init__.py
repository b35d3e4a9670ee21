"""ADMM over *all* entries of Ĝ, for markets on which the simplex rounds would take too long.

The variables must lie both in an affine set, the rows as equations, and in a box, their bounds.
The method reflects a point in the one and then in the other (Peaceman-Rachford splitting), and
pulls it towards an anchor that is renewed now and then (a restarted Halpern iteration).

All sides meet the same units and lines, so their entries form one dense matrix, and the projection
on the rows comes to two matrix products (`structure`, `projection`). Each period iterates on its
own (`period`), and agrees with the others on the rows that couple them (`consensus`).

The iterates are never quite feasible. They only suggest gains and prices, of which two small LPs
make the proven bounds, so a poor iterate costs time but never gives a wrong answer.
"""
