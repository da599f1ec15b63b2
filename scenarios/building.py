"""The way in: files, objects and generators all end in the same checks."""

from dataclasses import replace
from pathlib import Path

from scenarios.data.archive import write_archive
from scenarios.data.assembling import assemble
from scenarios.data.finishing import finished, with_hidden_entries
from scenarios.data.sources import Sources
from scenarios.dataset import Dataset
from scenarios.errors import InputError
from scenarios.schema import Data, Scenario, with_overrides
from scenarios.schema.inputs import READER_KEYS, ROUTING_READER_KEYS
from scenarios.schema.preparing import Preparing

_FILE_KEYS = ("routing", "links", *READER_KEYS, *(f"routing_{key}" for key in ROUTING_READER_KEYS))


def build_dataset(scenario: Scenario) -> Dataset:
    """Read the scenario's files, or generate its data if it names no observations."""
    if scenario.data.observations is not None:
        return _from_sources(Sources.of(scenario), scenario)
    # The schema cannot refuse these, since the observations may yet come as an object.
    stray = [key for key in _FILE_KEYS if scenario.sets(f"data.{key}")] + ["rows"] * (scenario.data.rows == "flows")
    if scenario.spectrum.receivers:
        raise InputError("spectrum.receivers needs data.observations, the file that holds their readings. Set that")
    if stray:
        raise InputError(f"data.{stray[0]} needs data.observations, the file that holds Y. Set that, or remove it")
    from scenarios.generators import GENERATORS

    return finished(GENERATORS[scenario.data.generator or "paper"](scenario), scenario)


def dataset_from_objects(
    scenario: Scenario,
    observations: object,
    routing: object = None,
    owners: object = None,
    edges: object = None,
    links: object = None,
) -> Dataset:
    """Each input is a path or an object in memory. One that is None is taken from the scenario."""
    for key in scenario.generator_settings():
        raise InputError(f"{key} is for generated data, but observations were given. Remove it")
    if routing is not None and scenario.problem in ("rpca", "completion"):
        raise InputError(f'routing does not apply: problem "{scenario.problem}" has no routing matrix. Remove it')
    if links is not None and scenario.problem != "anomalies":
        raise InputError(f'links do not apply: problem "{scenario.problem}" derives no routes. Remove them')
    if edges is not None:
        for key in filter(scenario.sets, scenario.graph_keys):
            raise InputError(f"{key} is for a generated graph, but edges were given. Remove one")
    sources = Sources.of(scenario, observations, routing, owners, edges, links)
    if sources.observations is None:
        raise InputError("no observations were given")
    return _from_sources(sources, scenario)


def _from_sources(sources: Sources, scenario: Scenario) -> Dataset:
    if scenario.spectrum.receivers:
        from scenarios.data.readings import assemble_readings

        return finished(assemble_readings(sources, scenario), scenario)
    return finished(assemble(sources, scenario), scenario)


def save_inputs(dataset: Dataset, scenario: Scenario, folder: str | Path) -> Scenario:
    """Write the dataset to `folder`/inputs.npz, and return the scenario that reads it back."""
    path = Path(folder).resolve() / "inputs.npz"
    path.parent.mkdir(parents=True, exist_ok=True)
    # Hiding and preparing are done again on reading, so the file keeps all that the user gave.
    write_archive(path, replace(dataset, Y=with_hidden_entries(dataset)))
    settled = {
        f"data.{key}": None
        for key in Data.model_fields
        if key not in ("hide", *Preparing.model_fields.keys() - {"grid"})
    }
    return with_overrides(scenario, {**settled, "network": None, "spectrum": None, "data.observations": path})
