"""The [spectrum] section. Every key defaults to None, so that other scenarios are saved without it."""

from typing import Annotated, Literal

from pydantic import Field

from scenarios.schema.base import Positive, Section
from scenarios.schema.inputs import Text

GENERATED_ONLY = ("transmitters", "frequencies", "shadowing_db")
READ_ONLY = ("units", "across", "compress")


class Spectrum(Section):
    receivers: Text | None = None
    """A file with the columns `receiver,x,y` or `receiver,latitude,longitude`, and optionally `gain_db` and
    `floor_db`. With it, `data.observations` holds their readings."""
    units: Literal["db", "linear"] | None = None
    """Of the readings. If left out, `db` when most of them are negative."""
    across: Literal["frequencies", "times"] | None = None
    """What a receiver's readings run over. If left out, `times` when they are dated or there is only one."""
    compress: Annotated[float, Field(ge=0.1, le=1)] | None = None
    """Fit the received power raised to this, so that weak readings count for more. Needs `floor_db` (1 if left out)."""
    grid: Annotated[int, Field(ge=2, le=300)] | None = None
    """Candidate transmitter positions along the area's longer side (12 if left out)."""
    bands: Annotated[int, Field(ge=1, le=1000)] | None = None
    """How many bands of equal width the frequencies are split into (up to 4 if left out)."""
    exponent: Annotated[float, Field(ge=1, le=8)] | None = None
    """The path-loss exponent (3 if left out)."""
    near: Positive | None = None
    """The distance within which the path loss levels off (a tenth of the area's longer side if left out)."""
    transmitters: Annotated[int, Field(ge=1, le=1000)] | None = None
    """How many transmitters to generate (3 if left out)."""
    frequencies: Annotated[int, Field(ge=2, le=10_000)] | None = None
    """How many frequencies each generated receiver reads (4 a band if left out)."""
    shadowing_db: Annotated[float, Field(ge=0, le=30)] | None = None
    """The standard deviation of the generated shadowing on each path (2 if left out)."""
