import numpy as np
import pytest

from scenarios.schema import scenario_from_dict


class Campus:
    """Nine receivers on a square, and readings worked out here, apart from the product's own model."""

    names = tuple(f"rx{n}" for n in range(9))
    places = np.array([(x, y) for y in (0, 500, 1000) for x in (0, 500, 1000)], dtype=float)
    floors = np.linspace(1e-9, 5e-9, 9)

    def __init__(self, folder):
        self.folder = folder
        self.write_receivers()

    def heard(self, x, y):
        return 1e-6 * (1 + (np.hypot(*(self.places - (x, y)).T) / 120) ** 2) ** -1.5

    def spectrum(self, x=200, y=800):
        """The transmitter fills the second of four bands, of two frequencies each."""
        return np.outer(self.heard(x, y), [0, 0, 1, 1, 0, 0, 0, 0]) + self.floors[:, None]

    def write(self, name, header, labels, rows):
        lines = [header, *([label, *row] for label, row in zip(labels, np.asarray(rows).tolist(), strict=True))]
        (self.folder / name).write_text("".join(",".join(map(str, line)) + "\n" for line in lines))

    def write_receivers(self, **more):
        self.write("rx.csv", ["receiver", "x", "y", *more], self.names, np.column_stack([self.places, *more.values()]))

    def write_spectrum(self, power):
        header = ["receiver", *(f"{2400 + k} MHz" for k in range(power.shape[1]))]
        self.write("readings.csv", header, self.names, power)

    def scenario(self, *overrides):
        raw = {
            "problem": "lasso",
            "data": {"observations": "readings.csv"},
            "spectrum": {"receivers": "rx.csv", "grid": 5},
            "solver": {"nonnegative": True, "lambda_l1": 0.01},
            "transport": {"kind": "virtual"},
        }
        return scenario_from_dict(raw, self.folder, overrides)


@pytest.fixture
def campus(tmp_path):
    return Campus(tmp_path)
