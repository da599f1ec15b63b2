"""Finding the table on a sheet: what stands above it, whether it has a header, and its width."""

from itertools import pairwise

from readers import labels
from readers.cells import CellReader, Kind
from readers.errors import InputError
from readers.tables.block import Block, column_kind
from readers.tables.sheet import Row, Sheet
from readers.wording import counted, quoted

_WORDY = (Kind.TEXT, Kind.TIME)
_MAX_PREAMBLE = 50


def find_block(sheet: Sheet, reader: CellReader) -> Block:
    _drop_margin(sheet)
    width = sheet.usual_width()
    rows = sheet.rows[_preamble(sheet, width, reader) :]
    if rows[0] is not sheet.rows[0]:
        sheet.notes.append(f"{counted(len(sheet.rows) - len(rows), 'title line')} skipped")
    rows = _drop_footer(sheet, rows, width, reader)
    if _lacks_corner(rows, width, reader):
        rows[0].cells.insert(0, "")
    _make_rectangular(sheet, rows, width)
    width = max(row.extent for row in rows)
    if len(rows[0].cells) > width:
        sheet.notes.append("empty last column dropped")
    for row in rows:
        del row.cells[width:]

    header = None
    if _has_header(sheet, rows, reader):
        header, rows = _pick_header(sheet, rows, reader)
        if not reader.options.format_1 and (again := sum(row.cells == header.cells for row in rows)):
            rows = [row for row in rows if row.cells != header.cells]  # as where files were joined
            sheet.notes.append(f"{counted(again, 'repeated header')} skipped")
        if rows and _only_dashes(rows[0]):
            sheet.notes.append(f"line {rows.pop(0).line} under the header skipped")
        if not rows:
            raise InputError(f"{sheet.name} has a header but no rows of numbers")
    columns = [j for j in range(width) if not header or header.cells[j] or any(row.cells[j] for row in rows)]
    return Block(sheet, header, rows, columns)


def _drop_margin(sheet: Sheet) -> None:
    """On a worksheet, a table need not start in column A. Columns keep their numbers in messages."""
    if sheet.delimiter is None:
        sheet.margin = min(next(j for j, cell in enumerate(row.cells) if cell) for row in sheet.rows)
        for row in sheet.rows:
            del row.cells[: sheet.margin]


def _is_wordy(row: Row, reader: CellReader) -> bool:
    kinds = {reader.kind(cell) for cell in row.cells[:200]}
    return Kind.NUMBER not in kinds and any(reader.kind(cell) in _WORDY for cell in row.cells[1:200] or row.cells)


def _preamble(sheet: Sheet, width: int, reader: CellReader) -> int:
    """The number of rows above the table: a title, or details of the export."""
    rows = sheet.rows
    extent = max(row.extent for row in rows[len(rows) // 2 :])
    # Whatever stands above a header and is narrower than it is no part of the table.
    top = next((i for i, row in enumerate(rows[:_MAX_PREAMBLE]) if len(row.cells) >= width), 0)
    if 0 < top < len(rows) - 1 and len(rows[top].cells) == width > 2:
        all_words = all(reader.kind(cell) is Kind.TEXT for cell in rows[top].cells[:200])
        if all_words and not _is_wordy(rows[top + 1], reader):
            return top
    start = 0
    for row, following in pairwise(rows[:_MAX_PREAMBLE]):
        short = row.extent < min(extent, 3) or (len(row.cells) != width and _is_wordy(row, reader))
        if not short or reader.kind(row.cells[0]) is not Kind.TEXT:
            break
        if row.line + 1 == following.line and row.extent > 2 and not _is_wordy(following, reader):
            break  # a header of the wrong length, which is reported later
        start += 1
    # Details of an export can be as wide as a narrow table; an empty line and a header then end them.
    for i in range(start + 1, min(len(rows) - 1, _MAX_PREAMBLE)):
        if rows[i - 1].extent > 2 or reader.kind(rows[i - 1].cells[0]) is not Kind.TEXT:
            break
        if rows[i].line > rows[i - 1].line + 1 and rows[i].extent == extent and _is_wordy(rows[i], reader):
            return i
    if start == 0 or _is_wordy(rows[start], reader) or labels.names_labels(rows[start].cells[0]):
        return start
    # With no header below it, a short row may be a series with gaps, or the header itself.
    labelled = reader.kind(rows[start].cells[0]) in _WORDY
    while start:
        above = rows[start - 1]
        adjacent = above.line + 1 == rows[start].line
        numbers = any(reader.kind(cell) is Kind.NUMBER for cell in above.cells)
        as_wide = len(above.cells) >= width or (width > 2 and len(above.cells) == width - 1)
        headings = sheet.delimiter not in (" ", None) and above.extent > 1
        if not adjacent or not ((labelled or headings) and (as_wide or numbers)):
            break
        start -= 1
    if (
        start
        and width == 2
        and not labelled
        and sheet.delimiter == ","
        and rows[start - 1].line + 1 == rows[start].line
    ):
        raise InputError(
            f"{sheet.at(rows[start])}: one heading stands above two columns; "
            f"if the commas are decimal marks, set {reader.options.key('decimal')} to ','"
        )
    return start


def _drop_footer(sheet: Sheet, rows: list[Row], width: int, reader: CellReader) -> list[Row]:
    """Remarks below the table, such as its source: lone cells of text, set off by an empty line."""
    end = len(rows)
    while end > 1 and rows[end - 1].extent == 1 and reader.kind(rows[end - 1].cells[0]) is Kind.TEXT:
        end -= 1
    if width == 1 or end in (1, len(rows)) or rows[end].line == rows[end - 1].line + 1:
        return rows
    sheet.notes.append(f"{counted(len(rows) - end, 'line')} of text below the table skipped")
    return rows[:end]


def _lacks_corner(rows: list[Row], width: int, reader: CellReader) -> bool:
    """R's write.table, and whitespace text, leave out the heading of the row labels."""
    if len(rows) < 2 or width < 3 or len(rows[0].cells) != width - 1 or reader.options.header is False:
        return False
    corner = rows[0].cells[0]
    if not _is_wordy(rows[0], reader) or labels.names_labels(corner) or labels.names_time(corner):
        return False
    first = [row.cells[0] for row in rows[1:]]
    counts = labels.counts_from_zero(first) or labels.counts_from_zero(["0", *first])
    return counts or column_kind(rows[1:], 0, reader) in _WORDY


def _make_rectangular(sheet: Sheet, rows: list[Row], width: int) -> None:
    # Separators at the end of some lines only are harmless; a short row may have lost any of its cells.
    needed = max((row.extent for row in rows if len(row.cells) <= width), default=width)
    for row in rows:
        if len(row.cells) < needed or row.extent > width:
            raise InputError(
                f"{sheet.at(row)} has {counted(len(row.cells), 'cell')} where other rows have {width}; "
                "complete or remove it, and put quotes round any cell that holds the separator"
            )


def _has_header(sheet: Sheet, rows: list[Row], reader: CellReader) -> bool:
    options = reader.options
    if options.header is not None:
        return options.header
    if options.long_columns:
        return True
    top, below = rows[0], rows[1:]
    corner, rest = top.cells[0], top.cells[1:]
    kinds = [reader.kind(cell) for cell in top.cells]
    if not below:
        return Kind.NUMBER not in kinds
    first_kind = column_kind(below, 0, reader)
    # A word is a heading only if numbers stand under it; words over words may be a row of a long table.
    probed = range(1, min(len(kinds), 60))
    under = {j: column_kind(below, j, reader) for j in probed}
    headings = sum(kinds[j] in _WORDY and kinds[j] is not under[j] for j in probed)
    numbers = sum(kinds[j] is Kind.NUMBER for j in (0, *probed))
    named = kinds[0] is not Kind.NUMBER and (labels.names_labels(corner) or labels.names_time(corner))

    if Kind.NUMBER not in kinds and any(kind in _WORDY for kind in kinds[1:]):
        return bool(headings) or (kinds[0] is Kind.TEXT and first_kind is not Kind.TEXT) or _is_wordy(below[0], reader)
    if labels.counts_from_zero(top.cells) and all("." in c for row in below[:50] for c in row.cells if c):
        # pandas numbers the columns, and writes a point in every float. One or two columns prove little.
        if len(top.cells) < 3:
            raise _header_doubt(sheet, top, "holds the column numbers that pandas writes", reader)
        sheet.notes.append(f"column numbers in line {top.line}")
        return True
    if (corner.startswith("#") and corner.endswith("!")) or corner == "#NAME?":
        return False  # a spreadsheet's error, which is reported as a bad cell
    if not rest:
        return kinds[0] is Kind.TEXT
    if headings > numbers or (headings and named):
        return True
    distinct = len(set(rest)) == len(rest) and all(rest)
    if headings:
        doubt = "mixes words and numbers"
    elif not corner:
        if distinct and (first_kind in _WORDY or labels.counts_from_zero(rest) or labels.looks_like_index(rest)):
            return len(rest) > 1 or first_kind in _WORDY or labels.counts_from_zero([row.cells[0] for row in below])
        if not (distinct and labels.looks_like_index([row.cells[0] for row in below])):
            return False
        doubt = "has an empty corner above an index"
    elif kinds[0] is Kind.TEXT and first_kind is not Kind.TEXT:
        if named or first_kind is Kind.TIME:
            return True
        doubt = f"begins with {quoted(corner)}"
    elif kinds[0] is Kind.TEXT and named and distinct and not _one_of_the_labels(corner, below):
        return True
    elif labels.looks_like_index(rest if kinds[0] in _WORDY else top.cells):
        doubt = "counts upwards as a header would"
    else:
        return False
    raise _header_doubt(sheet, top, doubt, reader)


def _header_doubt(sheet: Sheet, row: Row, doubt: str, reader: CellReader) -> InputError:
    key = reader.options.key("header")
    return InputError(f"{sheet.at(row)} {doubt}, so it may be a header or data; set {key} to true or false")


def _one_of_the_labels(corner: str, below: list[Row]) -> bool:
    """A lone letter above other lone letters is a series named "t", not a heading."""
    return len(corner) == 1 and len(below[0].cells[0]) == 1


def _only_dashes(row: Row) -> bool:
    """A rule under the header, or a row of units that has none to give."""
    return all(set(cell) <= set("-=") for cell in row.cells) and (not row.cells[0] or len(row.cells[0]) > 2)


def _pick_header(sheet: Sheet, rows: list[Row], reader: CellReader) -> tuple[Row, list[Row]]:
    """Of two rows of words, the one that names each column; the other holds units or group names."""
    if len(rows) < 3 or not _is_wordy(rows[1], reader) or _is_wordy(rows[2], reader):
        return rows[0], rows[1:]
    upper, lower = rows[:2]
    first_kind = column_kind(rows[2:], 0, reader)
    if reader.kind(lower.cells[0]) is Kind.TIME or len(upper.cells) == 1:
        return upper, rows[1:]

    def names_all(row: Row) -> bool:
        return all(row.cells[1:]) and len(set(row.cells)) == len(row.cells)

    bracketed = all(cell[0] in "([" for cell in lower.cells if cell)
    if names_all(upper) and (bracketed or not lower.cells[0] or (first_kind is Kind.TIME and not names_all(lower))):
        sheet.notes.append(f"units in line {lower.line} skipped")
        return upper, rows[2:]
    if names_all(lower) and not names_all(upper):
        sheet.notes.append(f"group names in line {upper.line} skipped")
        return lower, rows[2:]
    if any(column_kind(rows[2:], j, reader) in _WORDY for j in range(1, min(len(lower.cells), 60))):
        return upper, rows[1:]
    raise InputError(
        f"{sheet.at(lower)} holds words, such as {quoted(lower.cells[lower.extent - 1])}, where numbers should start; "
        f"keep one header row{reader.options.missing_hint('the words')}"
    )
