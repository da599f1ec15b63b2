"""Delimited text as rows of cells that remember their line."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from readers import limits
from readers.cells import any_number
from readers.errors import InputError
from readers.labels import names_labels, names_time
from readers.table import ReadOptions
from readers.text import decode_file
from readers.wording import counted

SPACES = " "
# In order of precedence: a file with semicolons or tabs may well have commas in every number.
_DELIMITERS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", SPACES: "whitespace"}
_SPELLED = {name: mark for mark, name in _DELIMITERS.items()} | {"space": SPACES, "\\t": "\t"}
_SEP_LINE = re.compile(r'\A"?sep=(.)"?[,;\t]*$', re.IGNORECASE | re.MULTILINE)
_LINE = re.compile(".+")
_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)
_COMMENT = re.compile(r"\s*(#(?!N/?A|DIV/0|VALUE!|REF!|NAME\?|NUM!|NULL!|NV\b)|%(\s|%|$)|//)", re.IGNORECASE)
_TOKEN = re.compile(r'"([^"]*)"|(\d+[-/.]\d+[-/.]\d+ \d\d?:\d\d[^ \t]*(?: [AP]M\b)?|[^ \t]+)')
_SPACED_DECIMAL_COMMAS = re.compile(r"(?:^| )-?\d+,\d+ +-?\d+(,\d+)?(?: |$)")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060"))


@dataclass(slots=True)
class Row:
    line: int
    cells: list[str]

    @property
    def extent(self) -> int:
        """The number of cells up to the last one that is filled."""
        if self.cells and self.cells[-1]:
            return len(self.cells)
        return next((j + 1 for j in reversed(range(len(self.cells))) if self.cells[j]), 0)


@dataclass
class Sheet:
    name: str
    rows: list[Row]
    """Those with a filled cell. Cells are stripped."""
    notes: list[str]
    delimiter: str | None = None
    """None for a workbook."""
    empty_rows: list[Row] = field(default_factory=list)
    margin: int = 0
    """Empty columns that were cut off on the left."""

    def at(self, row: Row, column: int | None = None) -> str:
        place = f"{self.name}, {'line' if self.delimiter else 'row'} {row.line}"
        return place if column is None else f"{place}, column {self.margin + column + 1}"

    def usual_width(self) -> int:
        counts = Counter(len(row.cells) for row in reversed(self.rows) if row.extent > 1)
        return counts.most_common(1)[0][0] if counts else 1


@dataclass(frozen=True)
class Delimited:
    """A file's text, before it is split."""

    name: str
    text: str
    delimiter: str
    notes: tuple[str, ...]


def clean_text(text: str) -> str:
    """One spelling for text that looks the same, so that labels from different files match."""
    return text if text.isascii() else unicodedata.normalize("NFC", text).translate(_INVISIBLE)


def read_small_sheet(path: Path, options: ReadOptions) -> Sheet:
    """Split a file of edges or owners, which has no options to point to and no labels that begin with #."""
    text, notes = decode_file(path, options.encoding)
    return split_all(delimited(text, path.name, options, notes), small=True)


def delimited(text: str, name: str, options: ReadOptions, notes: Sequence[str] = ()) -> Delimited:
    text = clean_text(_FENCE.sub("", text) if "`" in text else text)
    delimiter = _SPELLED.get(options.delimiter or "", options.delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f"{options.key('delimiter')} must be one character, 'tab' or 'whitespace', not {delimiter!r}")
    if declared := _SEP_LINE.match(text):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    delimiter = delimiter or _detect_delimiter(text, options.decimal)
    return Delimited(name, text, delimiter, (f"{_DELIMITERS.get(delimiter, repr(delimiter))}-separated", *notes))


def is_remark(line: str) -> bool:
    """An empty line, a comment, or the fence of a Markdown code block."""
    return not line.strip() or bool(_COMMENT.match(line) or _FENCE.match(line))


def split_all(source: Delimited, *, small: bool = False) -> Sheet:
    limits.check_text_cells(_count_cells(source.text, source.delimiter), source.name)
    return split_lines(source, source.text.split("\n"), small=small)


def split_lines(source: Delimited, lines: list[str], numbers: Sequence[int] = (), *, small: bool = False) -> Sheet:
    """If `lines` are only some of the text's, `numbers` says which."""
    sheet = Sheet(source.name, [], list(source.notes), source.delimiter)
    for row in split_rows(_drop_comments(lines, sheet, small), sheet):
        row.line = numbers[row.line - 1] if numbers else row.line
        (sheet.rows if any(row.cells) else sheet.empty_rows).append(row)
    if not sheet.rows:
        raise InputError(f"{source.name} holds no values, only comments or separators")
    return sheet


def _count_cells(text: str, delimiter: str) -> int:
    if delimiter != SPACES:
        return text.count(delimiter) + text.count("\n")
    count = 0
    for start in range(0, len(text), 2**20):
        count += len(text[start : start + 2**20].split())
        if count > limits.MAX_TEXT_CELLS:
            break
    return count


def split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        if '"' in line or ":" in line or not line.isascii():
            return [(inside or bare).strip() for inside, bare in _TOKEN.findall(line)]
        return line.split()
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)] if line else []
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return [line]


def _detect_delimiter(text: str, decimal: str | None) -> str:
    lines = (line[0][:2000] for line in _LINE.finditer(text, 0, 4_000_000))
    sample = list(islice((line for line in lines if line.strip(" \t,;") and not _COMMENT.match(line)), 60))
    sample = sample or re.findall(r"(?m)^#[^\s#].*", text[:100_000])  # every label may begin with #
    votes = {mark: sum(sum(map(bool, split_line(line, mark))) > 1 for line in sample) for mark in _DELIMITERS}
    spaced = votes.pop(SPACES)
    if decimal == "," and '"' not in text:
        del votes[","]
    best = max(votes, key=votes.__getitem__)
    if votes[best] and best == "," and any(_SPACED_DECIMAL_COMMAS.search(s) and ", " not in s for s in sample[-3:]):
        return SPACES
    if votes[best] and best == "\t":
        if all(line.count("\t") == line.count(",\t") for line in sample):
            return ","
        # Tabs that only align columns leave rows of unequal length.
        if spaced == len(sample) and len({len(split_line(line, SPACES)) for line in sample}) == 1:
            return best if len({line.count("\t") for line in sample}) == 1 else SPACES
    if votes[best] and (2 * votes[best] >= len(sample) or best in sample[-1]):
        return best
    return next((mark for mark in votes if sample and all(mark in line for line in sample)), SPACES)


def _drop_comments(lines: list[str], sheet: Sheet, small: bool) -> list[str]:
    """Blank the comments, which keeps the line numbers."""
    delimiter = sheet.delimiter or SPACES
    marked = {i for i, line in enumerate(lines) if _COMMENT.match(line)}
    if not marked:
        return lines
    plain = [i for i, line in enumerate(lines) if i not in marked and line.strip()]
    width = len(split_line(lines[plain[-1] if plain else max(marked)], delimiter))
    # Rows that are too short for the table, such as a title, may stand above a header.
    first = next((i for i in plain if len(split_line(lines[i], delimiter)) >= width), -1)
    dropped = 0
    for i in sorted(marked):
        fits = not small and width > 1 and len(split_line(lines[i], delimiter)) == width
        if fits and re.match(r"#[^\s#]", lines[i]):
            continue  # a label such as "#1"
        if fits and delimiter != SPACES and i + 1 == first and _holds_readings(lines[first], delimiter):
            lines[i] = lines[i].lstrip("#%/ ")  # the header, as numpy.savetxt and sadf write it
            continue
        lines[i] = ""
        dropped += 1
    if dropped:
        sheet.notes.append(f"{counted(dropped, 'comment line')} skipped")
    return lines


def _holds_readings(line: str, delimiter: str) -> bool:
    """A header may have numbers too, but then its first cell is a heading."""
    cells = split_line(line, delimiter)
    headed = bool(cells[0]) and (names_labels(cells[0]) or names_time(cells[0]))
    return not headed and any(any_number(cell) is not None for cell in cells)


def split_rows(lines: list[str], sheet: Sheet) -> list[Row]:
    """Every row, with comments and empty ones. A quoted cell may run over several lines."""
    if sheet.delimiter in (None, SPACES):
        return [Row(i, split_line(line, SPACES)) for i, line in enumerate(lines, 1)]
    # The sentinel row is swallowed if, and only if, a quote is left open.
    source = (line + "\n" for line in [*lines, "end"])
    reader = csv.reader(source, delimiter=str(sheet.delimiter), skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            rows.append(Row(line, [cell.strip() for cell in cells]))
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"{sheet.name}, line {line}: a cell is too long; is a quote left open?") from None
    if (last := rows.pop()).cells != ["end"]:
        raise InputError(f"{sheet.at(last)}: a quote is opened and never closed")
    return rows
