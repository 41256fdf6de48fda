"""The solvers beside pymdptoolbox, at Table I's four settings, and at scale."""

import warnings

import numpy as np
from mdptoolbox.mdp import RelativeValueIteration
from timing import Row, fastest, hdmap_gym, python_process, seconds, show

import hdmap_gym as hg

STATES, TOLERANCE = 1000, 1e-10
ROUNDS = 7
MANY = """
import numpy as np, hdmap_gym as hg
rng, n = np.random.default_rng(0), {count}
beta = 1e-4 * 5000 ** rng.random(n)
problems = beta, *rng.uniform(0.1, 0.95, (2, n, 2)), 20 ** rng.random((n, 2))
"""


def against_peer(name: str) -> list[Row]:
    problem = hg.scenario(name)
    transitions, rewards = hg.to_arrays(problem, STATES, sparse=True)
    peer = ours = brvi = np.inf
    for _ in range(ROUNDS):
        with warnings.catch_warnings(action="ignore"):  # about its own check of sparse input
            solver = RelativeValueIteration(transitions, rewards, TOLERANCE, max_iter=10**6)
        peer = min(peer, seconds(solver.run))
        ours = min(ours, *fastest(lambda: hg.solve(problem), repeats=200))
        brvi = min(brvi, *fastest(lambda: hg.solve(problem, "brvi", max_age=STATES)))
    if abs(-solver.average_reward / hg.solve(problem).average_cost - 1) > 1e-7:
        raise RuntimeError(f"pymdptoolbox finds another optimum on {name}")
    goal, at = 5000 if problem.beta == 1e-4 else 1000, f"beta {problem.beta:g}"
    return [
        Row(f"{at}: pymdptoolbox", f"{peer * 1e3:.1f} ms"),
        Row(
            f"{at}: solve",
            f"{ours * 1e6:.1f} µs, {peer / ours:,.0f}x",
            f"{goal:,}x",
            peer > goal * ours,
        ),
        Row(f"{at}: BRVI", f"{brvi * 1e3:.2f} ms, {peer / brvi:,.0f}x", "10x", peer > 10 * brvi),
    ]


def many_seconds(count: int) -> float:
    scope: dict[str, tuple[np.ndarray, ...]] = {}
    exec(MANY.format(count=count), scope)  # the same text is run as a process, for its memory
    return fastest(lambda: hg.solve_many(*scope["problems"]), repeats=3)[0]


def long_waits() -> list[Row]:
    """Table I's fleet on one core, where it first recruits at age 3 and where at age 3,682."""
    count, fleet = 20_000, ([[0.5, 0.95]], [0.6, 0.7], [2, 2.5])
    short, long = fastest(
        lambda: hg.solve_many(np.full(count, 0.1), *fleet, jobs=1),
        lambda: hg.solve_many(np.full(count, 1e-10), *fleet, jobs=1),
        repeats=ROUNDS,
    )
    return [
        Row("solve_many on one core, beta 0.1", f"{short / count * 1e6:.2f} µs a problem"),
        Row(
            "the same, beta 1e-10",
            f"{long / count * 1e6:.2f} µs, {long / short:.1f} times as long",
            "15 times",
            long <= 15 * short,
        ),
    ]


def main() -> None:
    # A child's peak memory counts from this process's, so it is taken while that is small.
    megabytes = python_process("-c", MANY.format(count=10**6) + "hg.solve_many(*problems)")[1]
    rows = []
    for name in ("table1-1e-4", "table1-1e-3", "table1-1e-2", "default"):
        rows += against_peer(name)
    rows += long_waits()
    quarter, million = many_seconds(250_000), many_seconds(1_000_000)
    fleet = hg.random_problem(0, types=1000)
    (large,) = fastest(lambda: hg.solve(fleet))
    process = min(hdmap_gym("solve")[0] for _ in range(5))
    rows += [
        Row("solve_many, 1,000,000 problems", f"{million:.2f} s", "5 s", million < 5),
        Row(
            "the same, peak memory of the process", f"{megabytes:.0f} MB", "500 MB", megabytes < 500
        ),
        Row(
            "the same, over 250,000 problems",
            f"{million / quarter:.1f}x",
            "linear: under 5x",
            million < 5 * quarter,
        ),
        Row("1,000 vehicle types", f"{large:.3f} s", "1 s", large < 1),
        Row("hdmap-gym solve, whole process", f"{process:.2f} s", "1.5 s", process < 1.5),
    ]
    show(rows)


if __name__ == "__main__":
    main()
