"""Exact methods for a city. Start with `solve`, which gives its bound and, if it can, its optimum.

For any city, one site at a time:

    relaxation   the lower bound, from a charge for each place under the cap
    whittle      Whittle indices

For a small city, over all its joint states:

    chain        a policy's Markov chain: its relative values, and where it spends its time
    optimum      the optimum, by policy iteration
"""
