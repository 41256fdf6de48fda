"""Planners' questions: what-ifs, a target for the age, replay, the paper's data, and plans.

A plan for many sites is in `network/`. It shares `choices` and `multipliers` with `age_target`.
"""
