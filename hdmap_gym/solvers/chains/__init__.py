"""Changing traffic, as a Markov chain of age and traffic state. Steady traffic is one state.

Read the modules in this order. Each imports only from those before it.

    road              the traffic's moves and the loss by age, as compiled loops take them
    schedule          a policy as its mean effects by age and state
    tail              the ages from which nothing changes, summed by linear solves
    cycles            all cycles from one update to the next, followed at once
    phases            in which states cycles start in the long run
    episode           the cost of the first thousand slots
    chain             where a given policy spends its time, and what it costs
    stakes            what failing to update costs under a given policy
    backward          the best actions for a trial, from old ages back to age 1
    certificate       bounds on the optimum that rounding cannot break
    policy_iteration  the optimum
    single_threshold  the best age from which to recruit one fixed set
"""
