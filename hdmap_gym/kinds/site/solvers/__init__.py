"""Exact methods for one site. Start with `solve`, which picks the method and gives a `solution`.

Steady traffic, in the order in which to read it:

    hull             the only actions worth taking
    moments          sums of the loss over any number of ages
    renewal          Dinkelbach's method, which improves a trial cost until it is the optimum
    certificate      a policy's figures, and bounds on the optimum that rounding cannot break
    batch            `solve_many`
    rvi              the paper's three solvers

Any traffic:

    road             the traffic, the loss and a policy as arrays, and the sums over old ages
    chain            a given policy's long run, which is what scoring rests on
    markov_renewal   the optimum when the traffic changes
    values           a given policy's relative values, action values and advantages
    optimum          the same for a solved problem, as the yardstick of every score
"""
