"""`Task`, which is all that a learner is given, and our learners, each a function of one.

    task, tally, counting, board    the task, and how it counts and logs a run's steps
    registry, settings, presets     from an algorithm's name to a learner and its settings
    diffq, psrl, psrl_city          the learners that need no torch
    replay_pool, visits, waits      parts that several learners share
    city_copies                     the envs of those that act site by site

`sb3/` runs DQN, PPO and other Stable-Baselines3 classes. `neural/` holds `shared-q`.
"""
