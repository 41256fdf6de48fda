"""`Task`, which is all that a learner is given, and our learners, each a function of one.

Start at `task.py`, and then read `diffq.py`, the shortest learner.

    task, tally                     the task, and how it counts a run's steps
    registry, settings, presets     from an algorithm's name to a learner and its settings
    sb3/                            `dqn`, `ppo`, their pooled forms, and any other SB3 algorithm
    diffq, counts, psrl, shared_q   the other learners; `counts` has `counting`
    offline                         those that learn from a log, or estimate from one
    copies, waits, soap             parts that several learners share
"""
