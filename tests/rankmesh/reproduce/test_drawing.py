from types import SimpleNamespace

from rankmesh.report import style
from rankmesh.reproduce.bench import METHODS
from rankmesh.reproduce.drawing import error_figure


def test_a_legend_of_long_names_stays_inside_its_figure():
    run = SimpleNamespace(curve=lambda _: ([1, 2], [1.0, 0.1]))
    names = [f"noise {noise}, {share}% observed" for noise in (0.01, 0.1) for share in (60, 30)]
    with style.styled():
        figure = error_figure(dict.fromkeys(names, dict.fromkeys(METHODS, run)), dict.fromkeys(names, 0.1), "X")
        figure.draw_without_rendering()
        (legend,) = figure.legends
        assert len(legend.texts) == 5 and 0 < legend.get_window_extent().x0 < figure.bbox.width / 2
