"""Pictures of learning: the gap over steps, rules as strips, and where by age a gap arises."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.ticker import EngFormatter, FuncFormatter, MaxNLocator, NullLocator

from hdmap_gym.base.files import PathLike
from hdmap_gym.benchmark.results import Run
from hdmap_gym.benchmark.statistics import curve_band
from hdmap_gym.core.labels import action_colour
from hdmap_gym.core.policy import Policy
from hdmap_gym.core.problem import Problem
from hdmap_gym.learners.presets import STOCK_GAMMA
from hdmap_gym.reporting.figures import (
    PAGE_WIDTH,
    action_legend,
    new_figure,
    save_figure,
    series_style,
    short,
)
from hdmap_gym.scoring.exact import MASS_THAT_MATTERS, as_policy, exact_gap
from hdmap_gym.scoring.ground_truth import gap_by_age, stationary_distribution
from hdmap_gym.solvers.optimum import optimum_of
from hdmap_gym.solvers.solve import solve

RunsByAlgo = Mapping[str, Sequence[Run]]

_LINEAR_BELOW = 0.01  # percent; the axis is logarithmic above this, so that 0 has a place
_MOST_STATES = 4
_MOST_ACTIONS = 16


def save_run_plot(run: Run, path: PathLike) -> None:
    """One run's learning curve beside its rule."""
    result = run.result
    runs = {result.algo: [Run(result.model_copy(update={"status": "done"}), run.policy)]}
    with new_figure(PAGE_WIDTH, 3.2) as figure:
        left, right = figure.subfigures(1, 2, squeeze=False)[0]
        draw_curves(left, result.problem, runs, [result.algo])
        draw_strips(right, result.problem, runs)
        figure.suptitle(f"{short(result.algo)} on {short(result.problem_name)}, seed {result.seed}")
        save_figure(figure, path, overwrite=True)


def reference_gaps(problem: Problem, runs: RunsByAlgo) -> dict[str, float]:
    """The gaps to draw beside learners: a single threshold's, and what their discounts cost."""
    gaps = {"single threshold": exact_gap(problem, as_policy("single-threshold", problem))}
    gammas = {discount_of(group[0]) for group in runs.values()}
    for gamma in sorted(gamma for gamma in gammas if gamma is not None):
        gaps[f"optimum at gamma {gamma:g}"] = exact_gap(
            problem, solve(problem, discount=gamma).policy
        )
    return gaps


def discount_of(run: Run) -> float | None:
    gamma = run.result.settings.get("gamma", STOCK_GAMMA if run.result.preset == "stock" else None)
    return float(gamma) if isinstance(gamma, int | float) and 0 <= gamma < 1 else None


def gap_axis(axes: Axes, top: float) -> None:
    axes.set_yscale("symlog", linthresh=_LINEAR_BELOW, linscale=0.6)
    axes.set_ylim(-0.15 * _LINEAR_BELOW, top)
    axes.set_yticks([0, *(10.0**power for power in range(-2, math.floor(math.log10(top)) + 1))])
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.set_ylabel("gap to the optimum (%)")


def draw_curves(figure: Any, problem: Problem, runs: RunsByAlgo, algos: Sequence[str]) -> None:
    """The interquartile mean over seeds with its 95% band. `algos` fixes each one's colour."""
    axes = figure.subplots()
    references = reference_gaps(problem, runs)
    curves = {algo: _curve(group) for algo, group in runs.items()}
    shown = 100 * np.concatenate([[*references.values(), 0.01], *(c[1] for c in curves.values())])
    top = 2 * min(shown[np.isfinite(shown)].max(), 1e4)
    handles, labels = [], []
    for algo, (steps, middle, low, high) in curves.items():
        style = series_style(algos.index(algo))
        if steps.max() == 0:  # a policy that does not learn
            handles.append(axes.axhline(min(100 * middle[0], top), **style))
        else:
            marker = "o" if len(steps) == 1 else None
            handles += axes.plot(steps, np.minimum(100 * middle, top), marker=marker, **style)
        labels.append(short(algo) + (" (off the top)" if 100 * middle[-1] >= top else ""))
        if low is not None:
            band = np.minimum(100 * np.array([low, high]), top)
            axes.fill_between(steps, *band, color=style["color"], alpha=0.15, linewidth=0)
    for index, (name, gap) in enumerate(references.items()):
        dashes = (0, (6, 2)) if index == 0 else (0, (1, index + 0.5))
        handles.append(axes.axhline(100 * gap, color="#888888", linewidth=0.9, linestyle=dashes))
        labels.append(name)
    gap_axis(axes, top)
    axes.set_xlim(left=0)
    axes.set_xlabel("env steps")
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    figure.legend(handles, labels, loc="outside lower center", ncols=2)


def draw_strips(figure: Any, problem: Problem, runs: RunsByAlgo) -> None:
    """One strip for each run, coloured by its action at each age, under the optimal rule's."""
    last = ages_that_matter(problem)
    groups: dict[str, list[Policy | None]] = {"": [optimum_of(problem).solution.policy]}
    for algo, group in runs.items():
        groups[algo] = [run.policy if run.result.status == "done" else None for run in group]
    states = np.unique(np.linspace(0, problem.state_count - 1, _MOST_STATES).round().astype(int))
    panels = figure.subplots(1, len(states), sharey=True, squeeze=False)[0]
    used: dict[int, int] = {}
    for axes, state in zip(panels, states, strict=True):
        for index, policies in enumerate(groups.values()):
            image = np.ones((len(policies), last, 3))
            for strip, policy in zip(image, policies, strict=True):
                for first, action in policy.most_likely().switches_in(int(state)) if policy else []:
                    if first <= last:
                        strip[first - 1 :] = to_rgb(action_colour(action))
                        used[action] = used.get(action, 0) + 1
            extent = (0.5, last + 0.5, index + 0.43, index - 0.43)
            axes.imshow(image, extent=extent, aspect="auto", interpolation="nearest")
        axes.set_ylim(len(groups) - 0.5, -0.5)
        axes.set_yticks(range(len(groups)), [short(algo, 18) or "optimal" for algo in groups])
        axes.tick_params(axis="y", length=0)
        axes.spines["left"].set_visible(False)
        axes.xaxis.set_major_locator(MaxNLocator(8 // len(states) + 1, integer=True))
        if problem.state_names:
            axes.set_title(short(problem.state_names[state], 12))
    panels[len(panels) // 2].set_xlabel("age (slots)")
    common = sorted(sorted(used, key=lambda action: -used[action])[:_MOST_ACTIONS])
    action_legend(figure, common, problem.names)


def draw_gap_by_age(figure: Any, problem: Problem, runs: RunsByAlgo, algos: Sequence[str]) -> None:
    """The mean over an algorithm's finite runs of each age's part in the gap."""
    axes = figure.subplots()
    last = ages_that_matter(problem)
    handles, labels = [], []
    for algo, group in runs.items():
        finite = [run.policy for run in group if run.policy and run.result.final_gap < math.inf]
        if finite:
            parts = [
                gap_by_age(problem, policy, last).reshape(last, -1).sum(1) for policy in finite
            ]
            style = series_style(algos.index(algo))
            edges = np.arange(last + 1) + 0.5
            handles.append(axes.stairs(100 * np.mean(parts, axis=0), edges, linewidth=1.3, **style))
            left_out = len(group) - len(finite)
            labels.append(short(algo) + (f" ({left_out} left out)" if left_out else ""))
    axes.set_xlabel(f"age (slots; {last} stands for all older)")
    axes.set_ylabel("part of the gap (%)")
    axes.set_ylim(bottom=0)
    axes.ticklabel_format(axis="y", style="plain")
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    if handles:
        figure.legend(handles, labels, loc="outside lower center", ncols=2)


def ages_that_matter(problem: Problem) -> int:
    """A little past the last age at which the optimal policy spends a noticeable share of time."""
    mass = stationary_distribution(problem, max_age=10_000).reshape(10_000, -1).sum(axis=1)
    return int(1.1 * np.flatnonzero(mass >= min(MASS_THAT_MATTERS, mass.max()))[-1]) + 3


def _curve(runs: Sequence[Run]) -> tuple[Any, Any, Any, Any]:
    """On the finest run's checkpoints. A run counts as the worst until its first record."""
    curves = [run.result.curve if run.result.status == "done" else () for run in runs]
    steps = np.array([point.steps for point in max(curves, key=len)] or [0])
    steps = steps[np.unique(np.linspace(0, len(steps) - 1, 100).round().astype(int))]
    gaps = np.empty((len(steps), len(runs)))
    for column, curve in zip(gaps.T, curves, strict=True):
        reached = np.searchsorted([point.steps for point in curve], steps, side="right")
        reached[-1] = len(curve)
        column[:] = np.array([math.inf, *(point.gap for point in curve)])[reached]
    return steps, *curve_band(gaps)
