"""What one of the paper's figures adds to the report."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from matplotlib.figure import Figure

from rankmesh.reproduce.bench import METHODS

HEADER = ("Figure", "Measure", "Published", *METHODS, "For comparison")


@dataclass
class Section:
    name: str
    title: str
    figures: list[tuple[Figure, str, str]] = field(default_factory=list)
    """Each with its name and caption."""
    rows: list[tuple[str, ...]] = field(default_factory=list)
    """Under `HEADER`."""
    notes: list[str] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)
    """Where to get the files that were not found."""

    def add_row(self, measure: str, published: str, ours: Mapping[str, str], others: str = "") -> None:
        self.rows.append((self.name, measure, published, *(ours.get(method, "") for method in METHODS), others))
