"""From an agent to a policy, and from a policy to its distance from the optimum.

The modules here are the ways in, and what all kinds of problem share.

    any_kind        `evaluate` and `baseline`
    estimate        `estimate`, with its standard error from `batch_means`
    agent_table     `Policy.from_agent`, whose error is in `refusals`
    ground_truth    one site's exact values, advantages and distributions, as arrays
    policy_sources  from a name, a file or a run's folder to a policy
    score           the record that every score is given in

`site/`, `hidden/` and `city/` each hold one kind's scores, comparison policies and pictures.
`kinds/` puts the three behind one interface. `agents/` asks and runs users' agents.
"""
