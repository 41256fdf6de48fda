"""Exact methods: here for one site, in `chains/` for changing traffic, and in `city/` for cities.

The ways in:

    solve           one problem by any method; `solution` is what it returns
    batch           `solve_many`
    optimum         a solved problem's relative values and advantages, for scoring

The steady renewal solver, in the order in which to read it:

    hull            the only actions worth taking; `monotone_chain` builds it, in `vertices`' form
    renewal         Dinkelbach's method, which improves a trial cost until it is the optimum
    backward_pass   the best policy for one trial cost
    moments         sums of the loss over any number of ages
    cycle           a given policy's long-run means
    certificate     bounds on the optimum that rounding cannot break
    fleets          the compiled functions that Python calls

`rvi` has the paper's three solvers. For replaying recorded traffic, `finite_horizon` costs a given
policy and `hindsight` finds the best. `jit`, `jit_cache` and `stretches` support compiled code.
"""
