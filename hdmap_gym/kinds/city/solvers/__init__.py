"""Sites under a cap: the bound for every city, and the optimum of a small one.

For any city, one site at a time:

    menus             the sets that are worth recruiting at each site
    relaxation        the lower bound, from a charge for each place under the cap
    whittle           Whittle indices

For a small city, over all its joint states:

    transitions       a policy's Markov chain
    bellman           the Bellman update
    poisson           a chain's relative values, and bounds on its cost
    policy_iteration  the optimum
    long_run          where a chain spends its time, also by `elimination` or `aggregation`

`reference` chooses between the optimum and the bound for scoring, and `solve` is the way in.
"""
