"""Runs, studies of many runs, and their ranking.

A run is one algorithm on one problem with one seed. An arm is an algorithm with one choice of
settings. A study is arms x problems x seeds in one folder. A league is a group of runs that can
fairly be ranked together, and a standing is one arm's row in that ranking.

    one run     Start at `run`. `learning_curve` scores it, `results` is its record, and
                `run_folder` keeps that. `recorder` does the same for a loop that lives elsewhere.
    a study     Start at `study`. `config` and `arms` plan it, `manifest` stores the plan, and
                `pools` hands each run to a `worker`. `agent_code` and `data_files` tell when a
                stored run is out of date.
    a ranking   `loading` finds runs and names their arms, `ranking` orders them, and `report/`
                shows them.
"""
