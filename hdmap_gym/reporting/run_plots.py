"""The plot that a training run leaves in its folder."""

from hdmap_gym.base.files import PathLike
from hdmap_gym.benchmark.results import Run
from hdmap_gym.reporting.curve_plots import draw_gaps
from hdmap_gym.reporting.figures import PAGE_WIDTH, new_figure, save_figure, short
from hdmap_gym.reporting.panel_plots import draw_panel
from hdmap_gym.reporting.scale import yardsticks_to_draw


def save_run_plot(run: Run, path: PathLike) -> None:
    """The run's learning curve, beside its kind's first picture of what it learned."""
    run = Run(run.result.model_copy(update={"status": "done"}), run.policy)  # also after Ctrl-C
    result = run.result
    name = result.label or result.algo
    panels = result.kind.panels({name: [run.learned]})[:1]
    with new_figure(PAGE_WIDTH, 3.2) as figure:
        left, *right = figure.subfigures(1, 1 + len(panels), squeeze=False)[0]
        draw_gaps(left, {name: [run]}, [name], yardsticks_to_draw(result.kind, result.env, [run]))
        for panel, part in zip(panels, right, strict=True):
            draw_panel(panel, part, [name])
        figure.suptitle(f"{short(name)} on {short(result.problem_name)}, seed {result.seed}")
        save_figure(figure, path, overwrite=True)
