"""Spectrum maps, which the paper describes but does not test: a generated one, and POWDER's measurements."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rankmesh.report.pictures.spectrum import spectrum_figure
from rankmesh.reproduce import drawing, public
from rankmesh.reproduce.bench import Bench, scenario_of
from rankmesh.reproduce.section import Section
from rankmesh.spectrum import centres, find_transmitters, localisation_errors
from readers.formats import read_table
from readers.table import ReadOptions
from scenarios.building import build_dataset
from scenarios.dataset import Array
from scenarios.errors import InputError
from scenarios.schema import load_scenario
from scenarios.spectrum.calibration import calibrate
from scenarios.spectrum.model import PathLoss
from scenarios.spectrum.receivers import Receivers, read_receivers, to_degrees, to_metres

LOSS = PathLoss(exponent=3.0, near=50.0)
SETTINGS = {"spectrum.compress": 0.5, "spectrum.grid": 16, "solver.lambda_l1": 0.1, "solver.nonnegative": True}
"""These and `LOSS` did well on the calibration samples."""
_TRANSMITTER = ("tx_x_coord", "tx_y_coord")


def generated(bench: Bench, section: Section) -> None:
    small = {"network.agents": 8, "spectrum.grid": 4, "spectrum.transmitters": 1, "solver.select": "holdout"}
    scenario = load_scenario("spectrum", small if bench.quick else {})
    dataset, run = build_dataset(scenario), bench.run("spectrum", scenario, "tree")
    found = find_transmitters(dataset, run.array("A"))
    errors, grid = localisation_errors(dataset, found), dataset.extras["grid"]
    cell = run.cell(", ".join(f"{error:.0f} m" if error < np.inf else "missed" for error in np.sort(errors)))
    step = f"grid step {grid[1, 0] - grid[0, 0]:.0f} m"
    section.add_row("Generated map: distance to each transmitter", "", {"tree": cell}, step)
    caption = (
        f"{len(found)} transmitters found where {len(errors)} were placed. The agents chose lambda_l1 = "
        f"{run.summary['lambda_l1']:.3g} by holding out receivers."
    )
    section.figures.append((spectrum_figure(dataset, run.array("A")), "spectrum-map", caption))


def first_halves(stamps: Sequence[str]) -> NDArray[np.bool_]:
    """The earlier half of each day. Successive samples are alike, so a random split would flatter the calibration."""
    times, days = np.array(stamps), np.array([stamp[:10] for stamp in stamps])
    early = np.zeros(len(times), dtype=bool)
    for day in np.unique(days):
        samples = np.flatnonzero(days == day)
        early[samples[np.argsort(times[samples])[: len(samples) // 2]]] = True
    return early


def _read(path: Path, receivers: Receivers) -> tuple[Array, Array, tuple[str, ...]]:
    """The readings (N, T) in dB, the transmitter's places (T, 2), and the times."""
    table = read_table(path, ReadOptions(missing=(-101,), time_axis="rows"))
    rows = dict(zip(table.row_labels or (), table.values, strict=False))
    if receivers.origin is None or not table.column_labels or not rows.keys() >= {*receivers.names, *_TRANSMITTER}:
        raise InputError(f"{path} and the receivers.csv beside it do not fit. {public.where_to_get(public.POWDER)}")
    places = to_metres(np.column_stack([rows[key] for key in _TRANSMITTER]), receivers.origin)
    return np.array([rows[name] for name in receivers.names]), places, table.column_labels


def _csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    return text.getvalue()


def powder(bench: Bench, section: Section) -> None:
    path = public.find(bench.data, public.POWDER)
    if path is None or not path.with_name("receivers.csv").is_file():
        section.missing.append(public.where_to_get(public.POWDER))
        return
    receivers = read_receivers(path.with_name("receivers.csv"))
    readings, places, stamps = _read(path, receivers)
    assert receivers.origin is not None
    early = first_halves(stamps)
    gains, floors = calibrate(readings[:, early], receivers.positions, places[early], LOSS)
    scored, usable = np.flatnonzero(~early)[:: 200 if bench.quick else 5], np.flatnonzero(np.isfinite(gains))
    heard, truth, positions = readings[usable][:, scored], places[scored], receivers.positions[usable]

    # Through files, as a user's own measurements would go.
    names, degrees = [receivers.names[n] for n in usable], to_degrees(positions, receivers.origin).round(7)
    header = ("receiver", "latitude", "longitude", "gain_db", "floor_db")
    sites = _csv(header, zip(names, *degrees.T, gains[usable].round(2), floors[usable].round(2), strict=True))
    levels = _csv(("time", *names), ([stamps[t], *row] for t, row in zip(scored, heard.T.round(2), strict=True)))
    files = {
        "spectrum.receivers": bench.write(bench.out / "powder" / "receivers.csv", sites),
        "data.observations": bench.write(bench.out / "powder" / "readings.csv", levels),
    }
    radio = {"spectrum.exponent": LOSS.exponent, "spectrum.near": LOSS.near, "spectrum.units": "db"}
    scenario = scenario_of("lasso", {**files, **radio, **SETTINGS, **({"spectrum.grid": 5} if bench.quick else {})})
    dataset, run = build_dataset(scenario), bench.run("powder", scenario, "tree")
    found = to_metres(to_degrees(centres(dataset, run.array("A")), dataset.extras["origin"]), receivers.origin)

    above = 10 ** (heard / 10) - 10 ** (floors[usable, None] / 10)
    power = np.nan_to_num(np.maximum(above, 0)) / 10 ** (gains[usable, None] / 10)
    guesses = {
        "tree": found[[dataset.column_labels.index(stamps[t]) for t in scored]],
        "strongest receiver": receivers.positions[np.nan_to_num(readings[:, scored], nan=-np.inf).argmax(axis=0)],
        "strongest, calibrated": positions[power.argmax(axis=0)],
        "power-weighted centre": power.T @ positions / np.maximum(power.sum(axis=0), 1e-300)[:, None],
    }
    # A sample in which the map finds nothing counts as infinitely wrong.
    errors = {key: np.nan_to_num(np.linalg.norm(at - truth, axis=1), nan=np.inf) for key, at in guesses.items()}
    medians = {key: f"{np.median(error):.0f} m" for key, error in errors.items()}
    ours = {"tree": run.cell(medians.pop("tree"))}
    section.add_row("POWDER: median localisation error", "", ours, "; ".join(map(" ".join, medians.items())))
    caption = (
        f"One transmitter, in one band. Gains and floors are fitted on the first half of each day ({early.sum():,} "
        f"samples), which leaves {len(usable)} of the {len(gains)} fixed receivers usable. {len(scored)} evenly spaced "
        "samples of the second halves are scored, as the columns of one run."
    )
    section.figures.append((drawing.distribution_figure("POWDER", "error (m)", errors, 1000), "powder", caption))
