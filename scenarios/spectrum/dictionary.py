"""From receivers' readings to a Lasso. A row is a receiver at one frequency, and a coefficient a place in one band."""

from dataclasses import dataclass

import numpy as np

from scenarios.dataset import Array, Dataset, Network
from scenarios.errors import InputError
from scenarios.spectrum.model import Model

MAX_ENTRIES = 50_000_000


@dataclass(frozen=True)
class Readings:
    receivers: tuple[str, ...]
    positions: Array
    """(N, 2)."""
    power: Array
    """(N, K, T): linear, with each receiver's gain taken out and NaN for missing. K or T is 1."""
    frequencies: tuple[str, ...]
    times: tuple[str, ...]
    floors: Array | None = None
    """(N,), in the units of `power`, if they are known."""


def require_fits(rows: int, model: Model) -> None:
    if rows * (columns := len(model.grid) * model.bands.shape[1]) > MAX_ENTRIES:
        raise InputError(
            f"the dictionary would be {rows:,} x {columns:,}, over the limit of {MAX_ENTRIES:,} entries. "
            "Lower spectrum.grid or spectrum.bands, or use fewer frequencies"
        )


def lasso_of(readings: Readings, model: Model, network: Network, compress: float = 1.0) -> Dataset:
    """Each receiver is the agent of its name. `extras` has what turns A back into powers on a map."""
    require_fits(len(readings.receivers) * len(readings.frequencies), model)
    gains = model.loss.gains(readings.positions, model.grid) ** compress
    blocks, labels, owners = [], [], []
    for n, name in enumerate(readings.receivers):
        read = np.flatnonzero(~np.isnan(readings.power[n]).all(axis=1))
        if not len(read):
            continue
        Y, R = readings.power[n, read], np.kron(gains[n], model.bands[read])
        if readings.floors is None:
            blocks.append(_without_floor(Y, R))
        else:
            blocks.append((np.maximum(Y - readings.floors[n], 0) ** compress, R))
        labels += [f"{name} @ {readings.frequencies[k]}" if len(readings.frequencies) > 1 else name for k in read]
        owners += [network.names.index(name)] * len(read)
    Y, R = (np.vstack(parts) for parts in zip(*blocks, strict=True))
    # Unit columns of R give far places the same chance as near ones; those of Y let one lambda suit every time.
    lengths, sizes = np.linalg.norm(R, axis=0), np.sqrt(np.nansum(Y * Y, axis=0))
    lengths, sizes = (np.where(values > 0, values, 1.0) for values in (lengths, sizes))
    bands = [f" band {v + 1}" for v in range(model.bands.shape[1])] if model.bands.shape[1] > 1 else [""]
    return Dataset(
        problem="lasso",
        Y=Y / sizes,
        R=R / lengths,
        owners=np.array(owners, dtype=np.int64),
        network=network,
        row_labels=tuple(labels),
        column_labels=readings.times,
        flow_labels=tuple(f"({x:.7g}, {y:.7g}){band}" for x, y in model.grid for band in bands),
        extras={
            "grid": model.grid,
            "receivers": readings.positions,
            "column_lengths": lengths,
            "reading_sizes": sizes,
            "radio": np.array([model.loss.exponent, model.loss.near, compress]),
        },
    )


def _without_floor(Y: Array, R: Array) -> tuple[Array, Array]:
    """One receiver's rows less their mean over frequency, which is the best fit of a free, flat floor.

    Shadowing errs in proportion to the power, so the rows are also divided by the receiver's mean reading.
    """
    level = float(Y.mean()) or 1.0
    return (Y - Y.mean(axis=0)) / level, (R - R.mean(axis=0)) / level
