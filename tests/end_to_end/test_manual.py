"""The manual is short, its references are up to date, and its links lead somewhere."""

import re

import pytest
import typer

from rankmesh.cli.app import app
from tests.manual import PAGES, ROOT, commands, text
from tools.pages import with_part
from tools.references import PARTS


def test_the_manual_is_short():
    assert sum(len(text(page).split()) for page in PAGES) < 25_000


@pytest.mark.parametrize(("page", "name"), PARTS)
def test_the_references_are_as_make_references_writes_them(page, name):
    assert with_part(text(page), name, PARTS[page, name]()) == text(page)


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)])
def test_commands_use_real_options(page):
    group = typer.main.get_command(app)
    for name, *arguments in commands(page):
        context = group.commands[name].make_context(name, arguments)
        assert not context.args


@pytest.mark.parametrize("page", [*PAGES.values(), ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_links_and_paths_exist(page):
    content = page.read_text("utf-8")
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", content):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}
    for path in re.findall(r"`((?:agents|broker|readers|scenarios|rankmesh|benchmarks|tests)/[a-z_/.]*)`", content):
        assert (ROOT / path).exists(), path
