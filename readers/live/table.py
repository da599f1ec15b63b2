"""A table with a time on each line, read as its lines arrive.

Its first lines are held until they show the layout, which is found as it is for a file. From then on each line is read
on its own, and one that is bad costs only itself. A later header says where the columns are from there on.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

from readers import labels
from readers.cells import CellReader, Kind, RunningCells, any_number
from readers.errors import InputError
from readers.exports.line_protocol import Point
from readers.table import ReadOptions
from readers.tables.block import Block
from readers.tables.layout import find_block
from readers.tables.long import Source, long_roles
from readers.tables.sheet import Row, clean_text, delimited, is_remark, split_all, split_line
from readers.tables.triples import Columns, is_sure_id
from readers.times.clock_changes import on_the_clock
from readers.times.dates import TimeFormat, looks_like_time
from readers.wording import counted, quoted

_NAME = "the input"
_TIMES_TO_TELL = 3
"""In fewer, a bad cell could make a column of readings look like one of names."""
_LINES_TO_TELL = 200
"""These show the layout even if they all have one time, as the first poll of a long table does."""
_MOST_TITLES = 10
"""Lines that are kept while no table has begun. Earlier ones are refused."""
_MOST_HELD = 10_000
"""Lines that wait for a later one to settle a doubt, such as whether the day or the month comes first."""


@dataclass(frozen=True)
class _Layout:
    delimiter: str
    headings: list[str]
    clock: list[int]
    """The column of the time, or those of the date and the time of day."""
    time_format: TimeFormat
    tags: list[int]
    values: list[int]

    def under(self, header: list[str]) -> "_Layout | None":
        """The layout below these cells, if they are a header of the same table, as a restarted logger writes one."""
        keys = [self.headings[j] for j in (*self.clock, *self.tags)]
        known = {self.headings[j] for j in self.values}
        shared = set(header) & {*keys, *known}
        # Headings that are numbers, or empty, may stand in any damaged line.
        if not shared > set(keys) or not any(cell and any_number(cell) is None for cell in shared):
            return None
        values = [j for j, cell in enumerate(header) if cell in known or (cell and cell not in self.headings)]
        clock, tags = ([header.index(self.headings[j]) for j in some] for some in (self.clock, self.tags))
        return replace(self, headings=header, clock=clock, tags=tags, values=values)


class LiveTable:
    def __init__(self, options: ReadOptions, refuse: Callable[[str], None], needs_header: bool) -> None:
        self._options = options
        self._refuse = refuse
        self._needs_header = needs_header
        self._cells = RunningCells(options, refuse)
        self._layout: _Layout | None = None
        self._held: list[str] = []
        self._next_try = 1
        self._has_doubted = False

    @property
    def has_begun(self) -> bool:
        return self._layout is not None

    def take(self, line: str) -> Iterator[Point]:
        if self._layout:
            return self._point(line)
        # The held lines are found again by their numbers, so none may have a line end of its own.
        self._held.append(line.replace("\r", "").replace("\n", ""))
        if len(self._held) < self._next_try:
            return iter(())
        # Each try reads all the held lines again, so tries get rarer.
        self._next_try = len(self._held) * 9 // 8 + 1
        return self._settle(last_try=len(self._held) >= _MOST_HELD)

    def finish(self) -> Iterator[Point]:
        """No more of the table will come."""
        return self._settle(last_try=True) if self._held else iter(())

    def _settle(self, last_try: bool) -> Iterator[Point]:
        reader = CellReader(self._options, quantities=self._options.units)
        try:
            block, misfits = _find_block(self._held, reader)
            pair = block.join_date_and_clock(reader) if block else []
            columns = Source.of(block, reader).columns if block else None
            kept = 0 if last_try else _MOST_TITLES
            if block is None or columns is None or (clock := _time_column(columns, self._options)) is None:
                self._give_up(kept, None)
                return
            if self._needs_header and not block.header:
                self._give_up(kept, "a table's lines came without its header, so their series are unknown")
                return
            enough = len(self._held) >= _LINES_TO_TELL or len(columns.coded(clock).distinct) >= _TIMES_TO_TELL
            if not (enough or last_try):
                return
            self._adopt(self._layout_of(block, columns, clock, pair))
        except InputError as doubt:
            if last_try:
                self._give_up(0, str(doubt))
            elif not self._has_doubted:
                self._has_doubted = True
                self._refuse(str(doubt))
            return
        held, self._held = self._held, []
        for number, line in enumerate(held, 1):
            if number >= block.body[0].line or number in misfits:
                yield from self._point(line)

    def _give_up(self, but_last: int, cause: str | None) -> None:
        while len(self._held) > but_last:
            if not is_remark(line := self._held.pop(0)):
                self._refuse(cause or f"{quoted(line)} is not line protocol, JSON or a line of a table")
        self._next_try = 1

    def _layout_of(self, block: Block, columns: Columns, clock: int, pair: list[int]) -> _Layout:
        """`pair` has the columns of the date and the time of day, if those are apart."""
        time_format = TimeFormat.of(columns.coded(clock).distinct, columns.headings[clock], self._options, _NAME)
        tags, values = _tags_and_values(columns, clock, self._options)
        self._cells.settle([cell for j in values for cell in columns.coded(j).distinct], block.sheet.delimiter)
        clocks, tags, values = ([block.columns[j] for j in some] for some in ([clock], tags, values))
        if block.header:
            headings = block.header.cells
            # Only the first column may go without a heading, as pandas' index does.
            values += [j for j in block.columns[1:] if not headings[j] and j not in (*clocks, *tags, *values)]
        else:
            # The last series may have had only gaps so far.
            width = max(len(split_line(self._held[row.line - 1], str(block.sheet.delimiter))) for row in block.body)
            values += range(len(block.body[0].cells), width)
            headings = [str(j - (j > clocks[0])) for j in range(width)]
        clocks = pair if pair[:1] == clocks else clocks
        return _Layout(str(block.sheet.delimiter), headings, clocks, time_format, tags, values)

    def _adopt(self, layout: _Layout) -> None:
        """A series is known by its heading, so a column that has none of its own is refused."""
        uses, values = Counter(layout.headings[j] for j in layout.values), []
        for j in layout.values:
            if (heading := layout.headings[j]) and uses[heading] == 1:
                values.append(j)
            else:
                fault = f"shares the heading {quoted(heading)} with another" if heading else "has no heading"
                self._refuse(f"column {j + 1} {fault}, so it is left out; give it a name of its own")
        self._layout = replace(layout, values=values)

    def _point(self, line: str) -> Iterator[Point]:
        layout = self._layout
        assert layout is not None
        row, headings = Row(0, split_line(clean_text(line), layout.delimiter)), layout.headings
        cells = row.cells
        if not any(cells) or cells == headings:
            return
        try:
            if len(cells) < len(headings) or row.extent > len(headings):
                raise InputError(f"{quoted(line)} has {counted(len(cells), 'cell')}, and the table {len(headings)}")
            micros = layout.time_format.micros(*[on_the_clock(cells[j]) for j in layout.clock])
        except InputError as error:
            if changed := layout.under(cells[: row.extent]):
                self._adopt(changed)
            elif not is_remark(line):
                self._refuse(str(error))
            return
        tags = {headings[j]: cells[j] for j in layout.tags}
        names = tuple(tags.values())
        fields = {headings[j]: self._cells.value(cells[j], (headings[j], names)) for j in layout.values}
        yield Point(tags, fields, micros)


def _find_block(lines: list[str], reader: CellReader) -> tuple[Block | None, set[int]]:
    """The table in these lines, and the numbers of any lines that had to be left out to find it."""
    unclosed = {n for n, line in enumerate(lines, 1) if line.count('"') % 2}
    text = "\n".join("" if n in unclosed else line for n, line in enumerate(lines, 1))
    source = delimited(text, _NAME, reader.options)
    with suppress(InputError):
        return find_block(split_all(source), reader), unclosed
    # A file would be refused here. A feed goes on with the lines that fit, and its time tells a row from a header.
    with suppress(InputError):
        sheet = split_all(source)
        width = sheet.usual_width()
        misfits = {row.line for row in sheet.rows if len(row.cells) != width}
        sheet.rows = [row for row in sheet.rows if row.line not in misfits]
        if top := next((row.cells for row in sheet.rows if row.extent > 1), None):
            header = reader.kind(top[0]) is not Kind.NUMBER and not any(map(looks_like_time, top))
            options = replace(reader.options, header=header) if reader.options.header is None else reader.options
            return find_block(sheet, CellReader(options, quantities=reader.quantities)), unclosed | misfits
    return None, set()


def _time_column(columns: Columns, options: ReadOptions) -> int | None:
    if len(columns.headings) < 2:
        return None
    if options.long_columns and (roles := long_roles(columns, _NAME, options)):
        return roles.across

    def evidence(j: int) -> tuple[bool, ...]:
        heading = columns.headings[j]
        dated = columns.kind(j) is Kind.TIME or (columns.are_times(j) and labels.are_unix_times(columns.sample(j)))
        return dated, labels.word(heading) in labels.CLEARLY_TIME, j == 0, labels.names_time(heading)

    fit = [j for j in range(len(columns.headings)) if columns.kind(j) in (Kind.TIME, Kind.NUMBER) and any(evidence(j))]
    return max(fit, key=evidence, default=None)


def _tags_and_values(columns: Columns, clock: int, options: ReadOptions) -> tuple[list[int], list[int]]:
    """Unlike a long table in a file, a feed may have several columns of values: `--field` chooses among them."""
    headings = columns.headings
    others = [j for j in range(len(headings)) if j != clock and (headings[j] or not any(headings))]
    words = [j for j in others if columns.kind(j) is Kind.TEXT]
    numbers = [j for j in others if columns.kind(j) in (Kind.NUMBER, Kind.MISSING)]
    if options.layout == "wide":
        return [], sorted(words + numbers)
    # Words after the last reading are remarks, unless the table is long.
    tags = {j for j in others if is_sure_id(headings[j]) or (j in words and numbers and j < numbers[-1])}
    try:
        roles = long_roles(columns, _NAME, options)
    except InputError:
        roles, tags = None, tags.union(words)
    # Whole numbers need many rows to show that they are ids. A feed cannot wait for those, so it goes by the headings.
    ends_in_value = len(others) == 2 and labels.word(headings[others[1]]) == "value"
    if roles and roles.kind == "times":
        tags.update((roles.down, *roles.also))
        numbers = [roles.value] if options.long_columns else [j for j in numbers if j != roles.nanoseconds]
    elif not tags and (options.layout == "long" or (ends_in_value and columns.are_keys(others[0]))):
        tags.update(others[:-1])
    return sorted(tags), [j for j in numbers if j not in tags]
