"""Networks from edge lists, GraphML and GML."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from readers import limits
from readers.cells import any_number, to_number
from readers.errors import InputError
from readers.labels import plain_ids, word
from readers.tables.records import check_width, find_column, load_small, pick, pick_names, split_header
from readers.tables.sheet import SPACES, Row, Sheet, clean_text
from readers.text import read_text
from readers.wording import counted, listed, quoted

if TYPE_CHECKING:
    import networkx as nx

Edge = tuple[str, str, float | None]
_END = r"(node|router|agent|host|site|end|endpoint|vertex) ?"
_SUFFIX = r"( ?(node|router|agent|id|name))?"
_SOURCE = re.compile(rf"(source|src|from|origin|start|tail){_SUFFIX}|{_END}[1a]|u")
_TARGET = re.compile(rf"(target|dst|dest|destination|to|end|head|sink){_SUFFIX}|{_END}[2bz]|v")
_WEIGHTS = {"weight", "cost", "metric", "distance", "length", "capacity"}
_COORDINATES = (("longitude", "latitude"), ("lon", "lat"), ("lng", "lat"), ("long", "lat"), ("x", "y"))
_GML_START = re.compile(r"^\s*graph\s*\[", re.MULTILINE)


def read_graph(path: str | Path, weight: str | None = None, encoding: str | None = None) -> "nx.Graph":
    """A simple undirected graph with text for node names, `pos` on nodes that have coordinates, and a `note`.

    `weight` names the column or attribute that becomes each edge's `weight`. Parallel edges keep the least.
    The graph's `arcs` are the edges as they were written, and `directed` is whether the file says that it is.
    """
    path = Path(path)
    start = limits.check_file(path, limits.MAX_GRAPH_BYTES)
    declared = re.match(rb"<\?xml[^>]*encoding=[\"'](?!utf)([-\w]+)", start, re.IGNORECASE)
    text = "" if start.startswith(b"PK\x03\x04") else read_text(path, declared[1].decode() if declared else encoding)
    import networkx as nx

    graph, suffix = nx.Graph(), path.suffix.lower()
    if suffix == ".graphml" or "<graphml" in text[:5000]:
        notes = ["GraphML"]
        edges = list(_copy(_parse(text, "GraphML", path), graph, weight, path.name, notes))
    elif suffix == ".gml" or _GML_START.search(text):
        notes = ["GML"]
        edges = list(_copy(_parse(text, "GML", path), graph, weight, path.name, notes))
    else:
        sheet = load_small(path, encoding)
        edges, notes = _edge_list(sheet, weight), sheet.notes
    _add_edges(graph, edges, notes)
    graph.graph.setdefault("arcs", {edge[:2] for edge in edges})
    if not graph:
        raise InputError(f"{path.name} holds no nodes; list one edge a line under the header source,target")
    if weight is not None:
        notes.append(f"weights from {quoted(weight)}")
    size = f"{counted(len(graph), 'node')}, {counted(graph.number_of_edges(), 'edge')}"
    graph.graph["note"] = f"{path.name}: {size}, {', '.join(notes)}"
    return graph


def _add_edges(graph: "nx.Graph", edges: list[Edge], notes: list[str]) -> None:
    loops = repeats = 0
    for source, target, weight in edges:
        if source == target:
            graph.add_node(source)
            loops += 1
            continue
        repeats += graph.has_edge(source, target)
        graph.add_edge(source, target)
        if weight is not None:
            attributes = graph.edges[source, target]
            attributes["weight"] = min(weight, attributes.get("weight", weight))
    if loops:
        notes.append(f"{counted(loops, 'self-loop')} dropped")
    if repeats:
        notes.append(f"{counted(repeats, 'parallel or reverse edge')} merged")


def _positive(value: float | None, place: str) -> float:
    if value is None or not 0 < value < math.inf:
        raise InputError(f"{place}: the weight must be a positive number")
    return value


def _ends(words: list[str]) -> tuple[int, int] | None:
    source, target = find_column(words, _SOURCE), find_column(words, _TARGET)
    return None if source is None or target is None or source == target else (source, target)


def _edge_list(sheet: Sheet, weight: str | None) -> list[Edge]:
    if sheet.delimiter == SPACES:
        for row in sheet.rows:
            _tidy_spaced(row)
    uses = Counter(word(cell) for row in sheet.rows for cell in row.cells[:3])

    def is_header(words: list[str]) -> bool:
        # "node1,node2" and "u,v" are edges as often as headers, but a node's name tends to come again.
        ends = _ends(words)
        return ends is not None and (words[ends[0]] == "source" or all(uses[words[j]] == 1 for j in ends))

    header, rows = split_header(sheet, is_header)
    ends = _ends([word(cell) for cell in header]) if header else None
    if header is None and _unknown_header(rows):
        header, rows = rows[0].cells, rows[1:]
        first, second = (word(cell) for cell in header[:2])
        if _TARGET.fullmatch(first) or _SOURCE.fullmatch(second) or _WEIGHTS & {first, second}:
            raise InputError(f"{sheet.name} needs the columns source and target, but has {listed(header)}")
    source, target = ends or (0, 1)
    sheet.notes.append(f"columns {listed([header[source], header[target]])}" if header else "no header")
    for row in rows:
        check_width(sheet, row, len(header) if header else 3)
        if not header and row.extent == 3 and any_number(row.cells[2]) is None:
            raise InputError(f"{sheet.at(row)}: {quoted(row.cells[2])} is not a weight; add the header source,target")
    names = plain_ids(pick_names(sheet, rows, source, "source") + pick_names(sheet, rows, target, "target"))
    pairs = list(zip(names[: len(rows)], names[len(rows) :], strict=True))
    if weight is None:
        return [(*pair, None) for pair in pairs]

    column = 2
    if header:
        found = [j for j, cell in enumerate(header) if cell.casefold() == weight.casefold()]
        if not found:
            raise InputError(f"{sheet.name} has no column {quoted(weight)} for the weights; it has {listed(header)}")
        column = found[0]
    cells = [pick(sheet, row, column, "weight") for row in rows]
    marks = [mark for mark in ".," if all(to_number(cell, mark) is not None for cell in cells)]
    if len(marks) == 2 and ("," in "".join(cells) or (sheet.delimiter == ";" and "." in "".join(cells))):
        raise InputError(f"{sheet.name}: weights such as 1,200 are ambiguous; write them without thousands marks")
    values = [to_number(cell, marks[0] if marks else ".") for cell in cells]
    return [(*pair, _positive(v, sheet.at(row))) for pair, v, row in zip(pairs, values, rows, strict=True)]


def _tidy_spaced(row: Row) -> None:
    """Drop trailing comments and arrows, and reduce networkx's "a b {'weight': 2}" to three cells."""
    cells = row.cells[: row.cells.index("#")] if "#" in row.cells else row.cells
    cells = [cell for cell in cells if cell not in ("--", "->", "<->", "-")]
    if len(cells) > 2 and cells[2].startswith("{"):
        cells = cells[:2] + re.findall(r"'weight': ([^,}]+)", " ".join(cells[2:]))
    row.cells = cells


def _unknown_header(rows: list[Row]) -> bool:
    """Words above a column of numbers are a header, whatever they say."""
    if len(rows) < 2 or rows[0].extent < 2 or any(any_number(cell) is not None for cell in rows[0].cells):
        return False
    return any(
        all(j < len(row.cells) and any_number(row.cells[j]) is not None for row in rows[1:])
        for j in range(rows[0].extent)
    ) and not {*rows[0].cells[:2]} & {cell for row in rows[1:] for cell in row.cells[:2]}


def _parse(text: str, kind: str, path: Path) -> Any:
    import networkx as nx

    if kind == "GraphML" and "<!ENTITY" in text:
        raise InputError(f"{path.name} defines XML entities, which can expand without limit; remove its DOCTYPE")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if kind == "GraphML":
                return nx.parse_graphml(re.sub(r"\A\s*<\?xml[^>]*>", "", text), force_multigraph=True)
            # Many Topology Zoo files repeat an edge without declaring a multigraph. GML itself is ASCII.
            text = _GML_START.sub(lambda m: f"{m[0]} multigraph 1 ", re.sub(r"\bmultigraph\s+[01]\b", "", text), 1)
            return nx.parse_gml(text.encode("ascii", "xmlcharrefreplace").decode(), label=None)
    except Exception as error:  # networkx passes on its parsers' errors, and KeyError for unknown types
        raise InputError(f"{path.name} is not valid {kind}: {error}") from None


def _copy(source: Any, graph: "nx.Graph", weight: str | None, name: str, notes: list[str]) -> Iterator[Edge]:
    """Add the nodes to `graph` under their labels, and yield the edges."""
    nodes = {node: {str(k).casefold(): v for k, v in data.items()} for node, data in source.nodes(data=True)}
    wanted = {
        node: clean_text(str(data.get("label", data.get("name", "")))).strip() or str(node)
        for node, data in nodes.items()
    }
    taken, names = set(wanted.values()), {}
    for node, label in wanted.items():
        unique, copy = label, 1
        while unique in graph or (copy > 1 and unique in taken):
            copy += 1
            unique = f"{label}_{copy}"
        names[node] = unique
        position = _position(nodes[node])
        graph.add_node(unique, **({"pos": position} if position else {}))
    if renamed := [names[node] for node in names if names[node] != wanted[node]]:
        notes.append(f"repeated labels numbered ({listed(renamed)})")

    graph.graph["directed"] = source.is_directed()
    if not source.is_directed():
        graph.graph["arcs"] = None
    defaults = source.graph.get("edge_default", {})
    for u, v, data in source.edges(data=True):
        value = None
        if weight is not None and u != v:
            place = f"{name}, edge {quoted(names[u])} to {quoted(names[v])}"
            attributes = {str(key).casefold(): item for key, item in (defaults | data).items()}
            if weight.casefold() not in attributes:
                raise InputError(f"{place} has no attribute {quoted(weight)}; it has {listed(list(data)) or 'none'}")
            value = _positive(any_number(str(attributes[weight.casefold()]).strip()), place)
        yield names[u], names[v], value


def _position(data: dict[str, Any]) -> tuple[float, float] | None:
    for holder in (data, data.get("graphics")):
        for keys in _COORDINATES if isinstance(holder, dict) else ():
            x, y = (any_number(str(holder.get(key))) for key in keys)  # type: ignore[union-attr]
            if x is not None and y is not None:
                return x, y
    return None
