"""A market's solvers, each built on the one before.

`chain` has the long run of two ages and policy iteration. `responses` has best responses and the
joint optimum, and `equilibrium` the search for a pair from which neither company would depart.
"""
