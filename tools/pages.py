"""A generated part of a page lies between `<!-- NAME -->` and the next `<!-- end -->`."""

import re
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"


def parts_of(page):
    return re.findall(r"^<!-- (?!end)(\S+) -->$", (DOCS / page).read_text("utf-8"), re.M)


def with_part(text, name, lines):
    before, mark, rest = text.partition(f"<!-- {name} -->\n")
    return before + mark + "\n".join(lines).strip() + "\n" + rest[rest.index("<!-- end -->") :]


def write_part(page, name, lines):
    (DOCS / page).write_text(with_part((DOCS / page).read_text("utf-8"), name, lines), "utf-8")
