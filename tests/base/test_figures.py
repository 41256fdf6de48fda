import pytest

from hdmap_gym.base.figures import COLUMN_WIDTH, action_legend, new_figure, png_and_pdf


@pytest.mark.parametrize("nested", [False, True])
def test_a_long_legend_leaves_the_plot_its_room(nested):
    with new_figure(COLUMN_WIDTH, 2.5) as figure:
        part = figure.subfigures(1, 1) if nested else figure
        axes = part.subplots()
        action_legend(part, range(16), ("phone", "dashcam", "lidar", "survey"))
        png_and_pdf(figure)
    assert axes.bbox.height / figure.dpi > 1.2
    assert part.legends[0].get_window_extent().y1 < axes.bbox.y0
