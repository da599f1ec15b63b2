"""A user's file of receivers: where each stands, and its calibration if it has one."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from readers.labels import plain_ids
from readers.table import first_repeat
from readers.tables.records import read_records
from readers.wording import listed, quoted
from scenarios.dataset import Array
from scenarios.errors import InputError

METRES_PER_DEGREE = 111_195.0
_HEADINGS = {
    "receiver": r"(receiver|sensor|rx|node|agent|station)?(id|name)?",
    "x": r"(x|east|easting)m?",
    "y": r"(y|north|northing)m?",
    "latitude": r"lat(itude)?(deg)?",
    "longitude": r"(lon|long|lng|longitude)(deg)?",
    "gain_db": r"gain(db)?",
    "floor_db": r"(noise)?floor(dbm?)?",
}
_LIMITS = {"x": 1e12, "y": 1e12, "latitude": 90, "longitude": 360, "gain_db": 300, "floor_db": 300}


@dataclass(frozen=True)
class Receivers:
    names: tuple[str, ...]
    positions: Array
    """(N, 2): x and y as given, or metres east and north of `origin`."""
    origin: Array | None
    """Latitude and longitude."""
    gains_db: Array | None
    floors_db: Array | None


def to_metres(degrees: Array, origin: Array) -> Array:
    """(latitude, longitude) to (east, north) on the plane that touches the earth at `origin`."""
    north, east = (degrees - origin).T
    east = ((east + 180) % 360 - 180) * math.cos(math.radians(origin[0]))
    return np.column_stack([METRES_PER_DEGREE * east, METRES_PER_DEGREE * north])


def to_degrees(metres: Array, origin: Array) -> Array:
    east, north = metres.T / METRES_PER_DEGREE
    longitude = origin[1] + east / math.cos(math.radians(origin[0]))
    return np.column_stack([origin[0] + north, (longitude + 180) % 360 - 180])


def read_receivers(path: Path) -> Receivers:
    header, rows = read_records(path)
    words = [re.sub(r"[^a-z]", "", heading.lower()) for heading in header]
    places = {
        key: found[0]
        for key, pattern in _HEADINGS.items()
        if (found := [j for j, word in enumerate(words) if re.fullmatch(pattern, word)])
    }
    flat = {"x", "y"} <= places.keys()
    if "receiver" not in places or not (flat or {"latitude", "longitude"} <= places.keys()):
        raise InputError(
            f"{path.name} needs the columns receiver,x,y or receiver,latitude,longitude, but has {listed(header)}"
        )
    names = tuple(plain_ids([row[places["receiver"]] for row in rows]))
    if not all(names):
        raise InputError(f"{path.name} has a receiver without a name; fill it in")
    if repeat := first_repeat(names):
        raise InputError(f"{path.name} lists the receiver {quoted(names[repeat[0]])} twice; keep one")

    def column(key: str) -> Array:
        return np.array([_number(row[places[key]], key, name, path) for name, row in zip(names, rows, strict=True)])

    positions = np.column_stack([column(key) for key in (("x", "y") if flat else ("latitude", "longitude"))])
    origin = None if flat else positions[0]
    gains, floors = (column(key) if key in places else None for key in ("gain_db", "floor_db"))
    return Receivers(names, positions if origin is None else to_metres(positions, origin), origin, gains, floors)


def _number(cell: str, key: str, name: str, path: Path) -> float:
    try:
        value = float(cell.replace("\u2212", "-").replace(",", "."))
    except ValueError:
        value = math.nan
    if not abs(value) <= _LIMITS[key]:
        raise InputError(
            f"{path.name}: the {key} of {quoted(name)} is {quoted(cell)}; "
            f"it must be a number between -{_LIMITS[key]:g} and {_LIMITS[key]:g}"
        )
    return value
