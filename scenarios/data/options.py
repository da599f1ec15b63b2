"""What a scenario tells the readers."""

from readers.table import ReadOptions
from scenarios.schema import Scenario
from scenarios.schema.inputs import READER_KEYS, READER_STEPS, ROUTING_READER_KEYS


def read_options(scenario: Scenario) -> ReadOptions:
    settings = {key: getattr(scenario.data, key) for key in READER_KEYS if scenario.sets(f"data.{key}")}
    settings |= {key: scenario.step(key) for key in READER_STEPS}
    return ReadOptions(**settings, format_1=scenario.format == 1)


def routing_read_options(scenario: Scenario) -> ReadOptions:
    data, format_1 = scenario.data, scenario.format == 1
    settings = {key: getattr(data, f"routing_{key}") for key in ROUTING_READER_KEYS}
    if data.routing_layout == "auto":
        # Regressors are never keyed by link and flow, however their first columns look.
        settings["layout"] = None if scenario.problem == "anomalies" and not format_1 else "wide"
    return ReadOptions(
        **settings, day_first=data.day_first, units=data.units, format_1=format_1, prefix="data.routing_"
    )
