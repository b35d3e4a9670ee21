"""Ways to state the policy in a master LP. `formulation` has what they share.

`relaxation` leaves the policy out, which gives a lower bound. `fixed_gain` fixes its shape, which
gives a secure answer. `generated` holds the entries of Ĝ found so far, and reaches the optimum.
"""
