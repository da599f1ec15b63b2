"""Small tables of text: owners, edges, positions."""

import re
from collections.abc import Callable
from pathlib import Path

from readers import limits
from readers.errors import InputError
from readers.labels import plain_ids, word
from readers.table import ReadOptions
from readers.tables.sheet import Row, Sheet, read_small_sheet
from readers.tables.workbook import read_workbook
from readers.wording import counted, listed, quoted

_ROW = re.compile(r"(row|link|flow|sensor|series|path|receiver)s?( ?(id|name|label|index))?|label|index")
_AGENT = re.compile(r"(agent|owner|node|router)s?( ?(id|name))?")
# "NA" is left out, since it names North America and Namibia.
_NO_NAME = re.compile(r"nan|NaN|<NA>|#?N/A|n/a|#[A-Z/0]+[!?]")


def load_small(path: str | Path, encoding: str | None = None) -> Sheet:
    path = Path(path)
    options = ReadOptions(encoding=encoding)
    if limits.check_file(path, limits.MAX_GRAPH_BYTES).startswith(b"PK\x03\x04"):
        return read_workbook(path, options)
    return read_small_sheet(path, options)


def split_header(sheet: Sheet, is_header: Callable[[list[str]], bool]) -> tuple[list[str] | None, list[Row]]:
    """The header, if a row near the top is one, and the rows below it. Titles are left out."""
    rows = sheet.rows
    for i, row in enumerate(rows[:30]):
        if not is_header([word(cell) for cell in row.cells]):
            continue
        # A header in the middle, as from joining two files, must not turn the rows above it into a title.
        if i and rows[i - 1].extent >= row.extent and rows[i - 1].line + 1 == row.line and all(rows[i - 1].cells[:2]):
            raise InputError(f"{sheet.at(row)} is a header, but rows stand right above it; move it to the top")
        if i:
            sheet.notes.append(f"{counted(i, 'title line')} skipped")
        below = [other for other in rows[i + 1 :] if other.cells != row.cells]
        if below and all(set(cell) <= set("-=") for cell in below[0].cells):
            del below[0]  # a rule under the header
        return row.cells, below
    # Only an empty line tells a title from a row that has lost a cell.
    if len(rows) > 1 and rows[0].line + 1 < rows[1].line and rows[0].extent != rows[1].extent == rows[-1].extent:
        sheet.notes.append("1 title line skipped")
        return None, rows[1:]
    return None, rows


def find_column(words: list[str], pattern: re.Pattern[str]) -> int | None:
    return next((j for j, heading in enumerate(words) if pattern.fullmatch(heading)), None)


def pick(sheet: Sheet, row: Row, column: int, what: str) -> str:
    if column >= len(row.cells) or not row.cells[column]:
        raise InputError(f"{sheet.at(row)}: the {what} is missing in {listed(row.cells)}; fill it in")
    return row.cells[column]


def pick_names(sheet: Sheet, rows: list[Row], column: int, what: str) -> list[str]:
    names = [pick(sheet, row, column, what) for row in rows]
    for row, name in zip(rows, names, strict=True):
        if _NO_NAME.fullmatch(name):
            raise InputError(f"{sheet.at(row)}: the {what} is {quoted(name)}, which marks a missing value; fill it in")
    return names


def check_width(sheet: Sheet, row: Row, width: int) -> None:
    if row.extent > width:
        raise InputError(
            f"{sheet.at(row)} has {row.extent} cells where {width} are expected; "
            "put quotes round any name that holds the separator, and name further columns in a header"
        )


def read_records(path: str | Path, encoding: str | None = None) -> tuple[list[str], list[list[str]]]:
    """The header and the rows of a small table, as stripped text. Every row is as long as the header."""
    sheet = load_small(path, encoding)
    extent = max(row.extent for row in sheet.rows[len(sheet.rows) // 2 :])
    start = next(i for i, row in enumerate(sheet.rows) if row.extent >= min(extent, 3))
    header, *rows = sheet.rows[start:]
    width = header.extent
    if not rows:
        raise InputError(f"{sheet.name} has a header but no rows")
    for row in rows:
        check_width(sheet, row, width)
        if len(row.cells) < width:
            raise InputError(f"{sheet.at(row)} has {counted(len(row.cells), 'cell')} where the header has {width}")
    return header.cells[:width], [row.cells[:width] for row in rows]


def read_owners(path: str | Path, encoding: str | None = None) -> list[tuple[str, str]]:
    """(row, agent) pairs in the file's order. Without a header, the row comes first."""
    sheet = load_small(path, encoding)
    header, rows = split_header(sheet, lambda words: None not in _owner_columns(words))
    row_column, agent_column = _owner_columns([word(cell) for cell in header]) if header else (0, 1)
    if not rows:
        raise InputError(f"{sheet.name} has a header but no rows; list each row of the data with its agent")
    owners: dict[str, tuple[str, int]] = {}
    names = plain_ids(pick_names(sheet, rows, row_column or 0, "row"))
    agents = plain_ids(pick_names(sheet, rows, agent_column or 0, "agent"))
    for row, name, agent in zip(rows, names, agents, strict=True):
        check_width(sheet, row, len(header) if header else 2)
        earlier, line = owners.setdefault(name, (agent, row.line))
        if earlier != agent:
            raise InputError(
                f"{sheet.at(row)}: the row {quoted(name)} is given to {quoted(agent)}, "
                f"but line {line} gives it to {quoted(earlier)}; a row has one owner"
            )
    return [(name, agent) for name, (agent, _) in owners.items()]


def _owner_columns(words: list[str]) -> tuple[int | None, int | None]:
    row = words.index("row") if "row" in words else find_column(words, _ROW)
    return row, words.index("agent") if "agent" in words else find_column(words, _AGENT)
