"""A whole scenario, and the rules that span its sections."""

from typing import Annotated, Any, Self

from pydantic import ConfigDict, Field, model_validator

from scenarios.dataset import Problem
from scenarios.schema.base import Section
from scenarios.schema.faults import Faults
from scenarios.schema.inputs import GENERATOR_KEYS, ROUTING_READER_KEYS, Data, NetworkSettings
from scenarios.schema.preparing import AnswerSettings
from scenarios.schema.solving import Output, Solver, Transport
from scenarios.schema.spectrum import GENERATED_ONLY, READ_ONLY, Spectrum
from scenarios.schema.watching import Watch

FORMAT = 2
PATH_KEYS = (
    *("data.observations", "data.routing", "data.links", "data.owners"),
    *("spectrum.receivers", "network.edges", "transport.ca_file", "watch.ca_file"),
)

_ROUTING = ("data.routing", "data.flows", *(f"data.routing_{key}" for key in ROUTING_READER_KEYS))
_DERIVING = ("network.weight", "data.links", "data.ecmp")
_SPARSE_PART = ("solver.lambda_l1", "solver.penalty", "solver.group_share", "solver.nonnegative", "data.sparsity")
_NOT_IN_MODEL: dict[str, tuple[tuple[tuple[str, ...], str], ...]] = {
    "anomalies": (),
    "rpca": (((*_ROUTING, *_DERIVING), "has no routing matrix"),),
    "completion": (((*_ROUTING, *_DERIVING), "has no routing matrix"), (_SPARSE_PART, "has no sparse part A")),
    "lasso": (
        (("solver.lambda_nuclear", "solver.rank", "data.rank"), "has no low-rank part X"),
        (_DERIVING, "derives no routes from the graph"),
    ),
}
_WITH_X = ("anomalies", "rpca", "completion")
_WITH_INCIDENTS = ("anomalies", "rpca")
_PROBLEMS_OF = {
    **{f"data.{key}": _WITH_X for key in ("markers", "counters", "centre", "robust_noise", "limit_fills")},
    **{f"data.{key}": ("lasso",) for key in ("intercept", "standardise")},
    **{f"answer.{key}": _WITH_INCIDENTS for key in ("incidents", "threshold", "per_day")},
    **{"answer.fills": ("completion",), "answer.period": _WITH_X},
}
_METHOD_OF = {"solver.c": "paper", "solver.mu": "paper", "solver.reuse_stale": "paper", "solver.max_staleness": "edge"}
_OWN_METHODS = ("auto", "paper", "edge", "tree", "collect")
"""Any other name may be a plug-in's, which can read every setting."""
_ONLY_WITH = {
    "solver.bits": ("solver.compression", ("quantize",)),
    "solver.top_share": ("solver.compression", ("top-k",)),
    "network.degree": ("network.topology", ("erdos-renyi", "small-world")),
    "network.radius": ("network.topology", ("geometric",)),
}


class Scenario(Section):
    model_config = ConfigDict(hide_input_in_errors=True)

    format: Annotated[int, Field(ge=1, le=FORMAT)] = FORMAT
    """The version of this file format."""
    problem: Problem
    """Which parts of the model Y = X + R A + noise are present."""
    seed: Annotated[int, Field(ge=0, le=2**32 - 1)] = 0
    """Seeds the generated graph and data, the hidden entries, the starting point and the faults."""
    description: str = ""
    """One line, for lists and reports."""
    data: Data = Data()
    spectrum: Spectrum = Spectrum()
    network: NetworkSettings = NetworkSettings()
    solver: Solver = Solver()
    answer: AnswerSettings = AnswerSettings()
    transport: Transport = Transport()
    faults: Faults = Faults()
    output: Output = Output()
    watch: Watch = Watch()
    sha256: dict[str, str] = Field(default_factory=dict)
    """Written into a run folder: the hash of each input file, by the key that names the file."""

    def value(self, key: str) -> Any:
        """The setting called `section.name`."""
        section, name = key.split(".")
        return getattr(getattr(self, section), name)

    def sets(self, key: str) -> bool:
        """Whether `section.name` differs from its default. A run folder spells out every default, which must pass."""
        section, name = key.split(".")
        return bool(self.value(key) != type(getattr(self, section)).model_fields[name].default)

    @property
    def gives_a_lambda(self) -> bool:
        return self.sets("solver.lambda_nuclear") or self.sets("solver.lambda_l1")

    @property
    def graph_keys(self) -> tuple[str, ...]:
        """Those that only a generated graph reads. Agents that move need a radius on any graph."""
        return "network.agents", "network.topology", "network.degree", *["network.radius"] * (not self.faults.speed)

    def step(self, key: str) -> bool | None:
        """Whether the preparing step `data.key` is taken, or None if the data is to decide."""
        if (value := getattr(self.data, key)) != "auto":
            return bool(value)
        return False if self.data.prepare == "none" or self.format == 1 else None

    def unused_settings(self) -> list[str]:
        """Warnings for settings that only another method or transport reads, so that switching is never blocked."""
        solver = self.solver
        idle = [
            f'{key} is ignored: it applies only to solver.method = "{method}"'
            for key, method in _METHOD_OF.items()
            if self.sets(key) and solver.method in set(_OWN_METHODS) - {method}
            # `auto` may pick `edge`.
            if (solver.method, method) != ("auto", "edge")
        ]
        if self.sets("solver.group_share") and solver.penalty in ("l1", "group"):
            idle.append('solver.group_share is ignored: it applies only to solver.penalty = "hierarchical"')
        if self.sets("solver.step") and solver.method in _OWN_METHODS:
            idle.append("solver.step is ignored: it applies only to the first-order methods, such as dgd and nids")
        for key, (other, values) in _ONLY_WITH.items():
            moving = key == "network.radius" and self.faults.speed
            if self.sets(key) and self.value(other) not in values and not moving:
                idle.append(f"{key} is ignored: it applies only where {other} is {' or '.join(values)}")
        if self.solver.supervision == "observer":
            unread = filter(self.sets, ("faults.evict_after", "solver.share_anomalies"))
            idle += [f'{key} is ignored: it applies only to solver.supervision = "network"' for key in unread]
        for key, problems in _PROBLEMS_OF.items():
            if self.sets(key) and self.value(key) is not False and self.problem not in problems:
                idle.append(f"{key} is ignored: it applies only to {' and '.join(problems)}")
        if self.watch.source is not None:
            unused = [
                *(f"solver.{key}" for key in Solver.model_fields if key != "private"),
                "data.centre",
                "data.scale_rows",
                "answer.incidents",
            ]
            idle += [f"{key} is ignored: it does not apply to a stream" for key in unused if self.sets(key)]
        if self.transport.url and self.transport.kind != "mqtt":
            idle.append('transport.url is ignored: it applies only to transport.kind = "mqtt"')
        if self.transport.watch_port and (self.transport.url or self.transport.kind != "mqtt"):
            idle.append("transport.watch_port is ignored: it applies only to the embedded broker")
        return idle

    def generator_settings(self) -> list[str]:
        """The keys set here that only a generator reads."""
        keys = [f"data.{key}" for key in GENERATOR_KEYS if self.sets(f"data.{key}")]
        return [*keys, "data.rows"] if isinstance(self.data.rows, int) else keys

    @model_validator(mode="after")
    def _check(self) -> Self:
        for keys, reason in _NOT_IN_MODEL[self.problem]:
            for key in filter(self.sets, keys):
                raise ValueError(f'{key} does not apply: problem "{self.problem}" {reason}. Remove it')
        if self.data.rows == "flows" and self.problem != "anomalies":
            raise ValueError('data.rows = "flows" applies only to problem "anomalies". Remove it')
        if self.data.observations:
            for key in self.generator_settings():
                hint = " (the bound on the rank is solver.rank)" if key == "data.rank" else ""
                raise ValueError(f"{key} is for generated data, but data.observations names a file. Remove one{hint}")
        if self.network.edges:
            for key in filter(self.sets, self.graph_keys):
                raise ValueError(f"{key} is for a generated graph, but network.edges names a file. Remove one")
        for key in self.sha256.keys() - set(PATH_KEYS):
            raise ValueError(f"sha256 has an entry for {key!r}, which is not one of {', '.join(PATH_KEYS)}")
        _check_traffic(self)
        _check_spectrum(self)
        _check_broker(self.transport)
        _check_watch(self)
        return self


def _check_traffic(scenario: Scenario) -> None:
    if scenario.data.generator != "traffic":
        if scenario.sets("data.incidents"):
            raise ValueError('data.incidents applies only to data.generator = "traffic". Set that, or remove it')
        return
    if scenario.problem != "anomalies":
        raise ValueError(f'generated traffic is problem "anomalies", not "{scenario.problem}". Change it')
    for key in filter(scenario.sets, ("data.rank", "data.sparsity")):
        raise ValueError(f"{key} does not apply to generated traffic, which has data.incidents instead. Remove it")


def _check_spectrum(scenario: Scenario) -> None:
    generated, read = scenario.data.generator == "spectrum", scenario.spectrum.receivers is not None
    if not generated and not read:
        for key in scenario.spectrum.model_dump(exclude_none=True):
            raise ValueError(f'spectrum.{key} needs spectrum.receivers, or data.generator = "spectrum". Set one')
        return
    if scenario.sets("network.topology"):
        raise ValueError(
            "network.topology does not apply to a spectrum map, whose graph follows from its places. Remove it"
        )
    if scenario.problem != "lasso":
        raise ValueError(f'a spectrum map is problem "lasso", not "{scenario.problem}". Change it')
    if read and scenario.data.generator:
        raise ValueError("data.generator is for generated data, but spectrum.receivers names a file. Remove one")
    for key in filter(scenario.sets, (f"spectrum.{key}" for key in (GENERATED_ONLY if read else READ_ONLY))):
        raise ValueError(f"{key} applies only to {'generated data' if read else 'readings from a file'}. Remove it")
    unused = (
        *_ROUTING,
        "data.owners",
        "data.rows",
        "data.columns",
        "data.sparsity",
        "data.observed",
        *["data.scale_rows"] * (scenario.data.scale_rows is True),
    )
    for key in filter(scenario.sets, (*unused, "network.agents" if read else "network.edges")):
        raise ValueError(f"{key} does not apply to a spectrum map, whose rows and agents are its receivers. Remove it")


def _check_watch(scenario: Scenario) -> None:
    if (source := scenario.watch.source) is None:
        for key in filter(scenario.sets, (f"watch.{key}" for key in Watch.model_fields if key != "ca_file")):
            raise ValueError(f'{key} applies only to a stream. Use `rankmesh watch`, or set watch.source = "data"')
        return
    if scenario.problem not in _WITH_INCIDENTS:
        raise ValueError(
            f'a stream is watched for incidents, and problem "{scenario.problem}" has none. Use anomalies or rpca'
        )
    if scenario.faults.links_down or scenario.faults.speed:
        raise ValueError(
            "a watch runs on a fixed tree, so faults.links_down and faults.speed do not apply. Use faults.loss"
        )
    if scenario.watch.routings and scenario.problem != "anomalies":
        raise ValueError(
            f'watch.routings does not apply: problem "{scenario.problem}" has no routing matrix. Remove it'
        )
    if scenario.watch.name_by and scenario.data.links:
        raise ValueError("watch.name_by does not apply: data.links names the series after their links. Remove it")
    if source != "data" and scenario.data.observations:
        raise ValueError(
            'data.observations is replayed by watch.source = "data", but another source is set. Remove one'
        )
    if source != "data" and scenario.data.rows == "flows":
        raise ValueError("only a file of flows can be turned into link loads. Feed the links' readings instead")


def _check_broker(transport: Transport) -> None:
    if transport.url is None:
        if transport.ca_file:
            raise ValueError("transport.ca_file applies only to a transport.url that starts with mqtts://")
        return
    # Importing the MQTT client would slow every command that only reads a scenario.
    from broker.errors import BrokerError
    from broker.mqtt.endpoint import Endpoint

    try:
        Endpoint.from_url(transport.url, transport.ca_file, environ={})
    except BrokerError as error:
        raise ValueError(f"transport.url: {error}") from None
