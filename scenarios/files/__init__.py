"""Reading users' tables, graphs and text as they were saved. What is ambiguous is refused, with the key to set."""

from scenarios.files.arrays import list_variables
from scenarios.files.clocks import seconds_of
from scenarios.files.formats import read_table, table_from_object
from scenarios.files.graphs import read_graph
from scenarios.files.records import read_owners, read_records
from scenarios.files.table import ReadOptions, Table
from scenarios.files.text import read_text

__all__ = [
    "ReadOptions",
    "Table",
    "list_variables",
    "read_graph",
    "read_owners",
    "read_records",
    "read_table",
    "read_text",
    "seconds_of",
    "table_from_object",
]
