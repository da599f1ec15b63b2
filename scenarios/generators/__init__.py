"""Synthetic data. To add a model, list it here and in the values of `data.generator`."""

from collections.abc import Callable

from scenarios.dataset import Dataset
from scenarios.generators.paper import generate_paper
from scenarios.generators.spectrum import generate_spectrum
from scenarios.generators.traffic import generate_traffic
from scenarios.schema import Scenario

GENERATORS: dict[str, Callable[[Scenario], Dataset]] = {
    "paper": generate_paper,
    "spectrum": generate_spectrum,
    "traffic": generate_traffic,
}
