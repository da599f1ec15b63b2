"""From a scenario, with its files or objects, to a checked Dataset."""

from scenarios.data.building import build_dataset, dataset_from_objects, save_inputs

__all__ = ["build_dataset", "dataset_from_objects", "save_inputs"]
