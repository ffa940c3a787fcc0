"""Commitments, by two-stage subproblems (Park, Jia and Hanasusanto, section 5.2).

Cuts in a commitment would need as many dimensions as it has entries, and would say nothing about
prices that they were not made at. A value that is lagged into a cost or a coefficient is not convex
at all. So both stay inside one program: the commitment is made once, and settled under each of the
next stage's realisations. Cuts are only in the other entries of the state.
"""
