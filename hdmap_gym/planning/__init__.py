"""Planners' questions: what-ifs, targets for the age, replay, and the paper's data."""
