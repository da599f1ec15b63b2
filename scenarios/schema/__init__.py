"""What a scenario file may say, and how it is read and written."""

from scenarios.schema.faults import AgentFault, Event, Faults, LinkFault, LinkQuality, Pace
from scenarios.schema.inputs import Data, NetworkSettings
from scenarios.schema.scenario import FORMAT, Scenario
from scenarios.schema.solving import Output, Solver, Transport
from scenarios.schema.spectrum import Spectrum
from scenarios.schema.storage import (
    bundled,
    changed_inputs,
    dump_scenario,
    load_scenario,
    scenario_from_dict,
    with_overrides,
)

__all__ = [
    "FORMAT",
    "AgentFault",
    "Data",
    "Event",
    "Faults",
    "LinkFault",
    "LinkQuality",
    "NetworkSettings",
    "Output",
    "Pace",
    "Scenario",
    "Solver",
    "Spectrum",
    "Transport",
    "bundled",
    "changed_inputs",
    "dump_scenario",
    "load_scenario",
    "scenario_from_dict",
    "with_overrides",
]
