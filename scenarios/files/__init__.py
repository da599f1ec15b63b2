"""Reading users' tables, graphs and text as they were saved. What is ambiguous is refused, with the key to set."""

from scenarios.files.arrays import list_variables
from scenarios.files.formats import read_table
from scenarios.files.graphs import read_graph
from scenarios.files.objects import table_from_object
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
    "table_from_object",
]
