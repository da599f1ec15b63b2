import matplotlib as mpl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rankmesh import InputError
from rankmesh.report import style
from rankmesh.report.page import Page, render
from rankmesh.report.words import number, shortened, visible
from tests.rankmesh.report.support import HOSTILE, Parsed


def filled(text):
    page = Page(text, text)
    for _ in range(3):
        page.heading(text)
    page.paragraph(text)
    page.callout(text, text)
    page.facts([(text, text, text)])
    page.table([text], [[text]], text, folded=text)
    page.code(text)
    return Parsed(page.html())


@given(st.text(min_size=1) | st.sampled_from(HOSTILE))
def test_no_text_changes_the_structure_of_a_page(text):
    page = filled(text)
    assert [tag for tag, _ in page.tags] == [tag for tag, _ in filled("plain").tags]
    assert visible(text) in page.text


def test_labels_are_drawn_as_the_text_that_they_are():
    figure, axes = style.panel(size=style.WIDE)
    texts = [*HOSTILE, r"a\$b$c$", "\ud800"]
    axes.set_yticks(range(len(texts)), [style.label(text, 40) for text in texts])
    page = Page("labels")
    page.figure(figure, "../labels")
    assert {shortened(text, 40) for text in texts} <= set(Parsed(page.html()).words_in("labels"))


def test_fixed_margins_hold_for_every_format():
    figure = style.with_fixed_margins(style.panel("title", "x", "y")[0])
    box = figure.axes[0].get_position().bounds
    for format in ("svg", "png"):
        render(figure, format)
        assert figure.get_layout_engine() is None and figure.axes[0].get_position().bounds == box


def test_figures_are_exported_under_distinct_names(tmp_path):
    page = Page("twins")
    for _ in range(2):
        page.figure(style.panel("title")[0], "Same name")
    paths = page.export(tmp_path / "new")
    assert [path.name for path in paths] == ["same-name.png", "same-name.svg", "same-name-2.png", "same-name-2.svg"]
    assert paths[0].read_bytes().startswith(b"\x89PNG")
    assert b">title</text>" in paths[1].read_bytes()
    with pytest.raises(InputError, match="png, svg, pdf"):
        page.export(tmp_path, ["bmp"])


def test_the_callers_matplotlib_settings_neither_matter_nor_change():
    plain = render(style.panel("title")[0], "svg")
    with mpl.rc_context({"text.usetex": True, "axes.facecolor": "black", "svg.fonttype": "path"}):
        assert render(style.panel("title")[0], "svg") == plain
        assert mpl.rcParams["text.usetex"]


@pytest.mark.parametrize("span", [(5, 5), (0.124151, 0.124153), (3, 40), (1e-12, 1e200)])
def test_a_logarithmic_axis_has_distinct_labels_at_any_span(span):
    _, axes = style.panel()
    style.log_scale(axes)
    axes.plot(span)
    low, high = axes.get_ylim()
    with style.styled():
        labels = [text.get_text() for text in axes.get_yticklabels() if low <= text.get_position()[1] <= high]
    assert len(set(labels)) == len(labels) >= 2


@pytest.mark.parametrize(
    ("value", "text"),
    [(None, "\N{EN DASH}"), (float("nan"), "\N{EN DASH}"), (12345, "12,345"), (2.5e-7, "2.5e-7"), (-0.0, "0")],
)
def test_numbers(value, text):
    assert number(value) == text
