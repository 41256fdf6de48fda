"""Many sites, one budget, and a promise on freshness.

The sites come from `fit_each`, a `network_file` or a `site_table`, as a `network`. A plan starts at
`planner`, which reads the `terms` and asks `allocation`. There, a `price` on money lets each site
be solved by itself, as `kinds/site/sites.py` describes. `plan` holds the result, `outlook` sets
other plans beside it, and `exports` writes it for other systems, through `writing`.

A finished plan is fixed `rules`, whose `months` can be simulated. `check` scores them on other
figures, and `confidence` makes a plan hold in most months. A `ledger` of payments shows which
`offers` they made, and from those `refit` learns better figures.

These words are used throughout:

    worth     what one unit of a site's loss counts for in money: its weight over the price
    urgency   the same for its share of time overdue; 0 unless the promise holds the site back
    firsts    a threshold policy: the age from which each vertex of a hull is taken
    limit     the share of time for which a site may be overdue in the long run
    rows      positions among all of the network's sites
    places    positions among the rows at hand
"""
