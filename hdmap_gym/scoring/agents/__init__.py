"""Finds out what a user's agent does in an env, under whatever wrappers.

For an exact score, the agent is asked about everything that it can be shown.

    positions     lists every situation that an env can be in
    view          says which wrappers are known, and which must be tried
    answers       asks a model or a function about many observations
    probe         leads a copy of the wrapped env through chosen positions
    loaded_dice   makes rare noise show at once during that probe
    probed_table  builds the agent's table from the probe, or finds memory or noise

For an estimate, it is run.

    actors        lets each form of agent act in many copies of the env at once
    simulation    runs those copies, and measures each slot

Both use `observations` to batch what the agent is shown, and `as_trained` to show a model what it
was trained on.
"""
