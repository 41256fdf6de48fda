"""Many sites, one budget, and a promise on freshness.

A price on money lets each site be solved by itself. Start at `planner`. It asks `allocation`, where
`price` finds the price at which the `market` of sites spends the budget, and `leftover` spends the
rest. `steady` and `hourly` solve the sites, and `plan` holds the result.

These words are used throughout:

    worth     what one unit of a site's loss counts for in money: its weight over the price
    urgency   the same for its share of time overdue; 0 unless the promise holds the site back
    firsts    a threshold policy, as `Choices` describes it
    rows      positions among all of the network's sites
    places    positions among the rows at hand
"""
