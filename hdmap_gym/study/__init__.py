"""Runs, studies of many runs, and their ranking.

A run is one algorithm on one problem with one seed: `run` does it, and `results` stores it. An arm
is an algorithm with one choice of settings. A study is arms x problems x seeds in one folder:
`study_config` plans it, and `study` sends its runs to the workers. A league is a group of runs that
can fairly be ranked together, and a standing is one arm's row in that ranking.
"""
