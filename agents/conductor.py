"""What the root of an epoch's tree does, in order: count heads, survey, choose lambdas, solve, conclude."""

from dataclasses import asdict, dataclass
from math import inf

from agents.net.tree import Census
from agents.node import Agreement, Node
from agents.saving import saved
from agents.sums.descent import Descent, head_start
from agents.sums.finish import conclude
from agents.sums.snapshot import take_snapshot
from agents.sums.stage import Procedure, ask, stage
from agents.sums.survey import Survey, take_survey
from agents.sums.sweep import Sweeper
from agents.sums.tuning import Tuning
from agents.sums.watch import Watch
from agents.types import Body


@stage()
def agree(node: Node, arguments: Body, _: list[Body]) -> Body:
    state = node.state
    state.single, state.fold = arguments["single"], None
    if arguments["agreement"] is not None:
        state.agreement = Agreement(**arguments["agreement"])
    if state.method is None or state.method.lockstep:
        state.rounds = arguments["rounds"]
    return {}


def _single_precision(node: Node, survey: Survey, lambdas: Agreement | None) -> bool:
    """float32 has the range for sums of squares of such data, and the digits to tell lambda from the data."""
    options = node.options
    if options.precision != "auto":
        return options.precision == "float32"
    in_range = all(1e-12 < size < 1e15 for size in (survey.norm, survey.norm * survey.column_norm))
    weight = inf if lambdas is None else lambdas.lambda_nuclear or lambdas.lambda_l1 / survey.column_norm
    return options.tolerance >= 1e-6 and in_range and survey.norm < 1e5 * weight


@saved
@dataclass
class Conductor:
    census: Census
    begin_at: float
    """With agents missing, the root waits for them until then. If one returns, a new epoch replaces this one."""
    may_solve: bool
    task: Tuning | Descent | Watch | None = None
    done: bool = False

    @classmethod
    def appoint(cls, node: Node, census: Census, now: float) -> "Conductor":
        timing, staying = node.shard.timing, node.shard.agents - len(census.left)
        missing = set(range(node.shard.agents)) - set(census.members) - set(census.left)
        if not missing:
            return cls(census, now, True)
        node.notes.append({"event": "waiting", "awaited": sorted(missing)})
        # Anyone further off than a silent neighbour may be alive but cut off, and a minority must not evict the rest.
        if timing.evict_after is not None and missing <= set(census.silent) and 2 * len(census.members) >= staying:
            return cls(census, now + max(timing.evict_after - timing.suspect, 0.0), True)
        return cls(census, now + max(timing.timeout, timing.evict_after or 0.0) - timing.suspect, False)

    def due(self, node: Node) -> float:
        """When the next turn may begin."""
        if self.done or (isinstance(self.task, Watch) and not self.task.ready(node)):
            return inf
        return self.begin_at

    def turn(self, node: Node) -> Procedure[None]:
        task = self.task
        if not self.may_solve:
            yield from self._conclude(node, {"status": "partitioned"})
        elif task is None:
            yield from self._prepare(node)
        elif isinstance(task, Tuning):
            yield from task.turn(node)
            if task.result is not None:
                yield from self._solve(node, task.survey, task.result, task.sweeper)
        else:
            yield from task.turn(node)
            if task.outcome is not None:
                yield from self._conclude(node, self._verdict(node, task))

    def _prepare(self, node: Node) -> Procedure[None]:
        options, survey = node.options, (yield from take_survey(node))
        nuclear = options.lambda_nuclear if options.has_X else 0.0
        l1 = options.lambda_l1 if options.has_A else 0.0
        if survey.agreement is not None:
            yield from self._solve(node, survey, survey.agreement, None)
        elif nuclear is not None and l1 is not None:
            yield from self._solve(node, survey, Agreement(nuclear, l1), None)
        else:
            node.announce("tuning")
            yield from ask(agree(single=_single_precision(node, survey, None), agreement=None, rounds=survey.rounds))
            self.task = Tuning.begin(node, survey)

    def _solve(self, node: Node, survey: Survey, lambdas: Agreement, warm: Sweeper | None) -> Procedure[None]:
        options, single = node.options, _single_precision(node, survey, lambdas)
        yield from ask(agree(single=single, agreement=asdict(lambdas), rounds=survey.rounds))
        node.announce("solving", members=self.census.members, **asdict(lambdas))
        if options.method != "tree":
            self.task = yield from Watch.begin(node, survey, warm.rank if warm else None)
            return
        if warm is None:
            snapshot = yield from take_snapshot(lambdas)
            sweeper, multiple = (
                Sweeper.from_snapshot(survey, snapshot.Q, options.rank),
                head_start(node, survey, lambdas),
            )
        else:
            sweeper, multiple = warm, 1.0
            sweeper.limit_rank(options.rank)
            if options.lambda_nuclear or options.lambda_l1:
                multiple = head_start(node, survey, lambdas)
        sweeper.counted = True
        self.task = Descent(sweeper, lambdas, options.tolerance, options.max_rounds - survey.rounds, multiple)

    def _verdict(self, node: Node, task: Descent | Watch) -> Body:
        partial = len(self.census.members) < node.shard.agents
        return {
            "status": "converged_partial" if partial and task.outcome == "converged" else task.outcome,
            "objective": task.objective,
            "lower_bound": task.bound,
            "spectral_ratio": task.spectral_ratio,
            "needed_rank": task.needed_rank if isinstance(task, Watch) else None,
            "bound_sweeps": task.bound_sweeps if isinstance(task, Watch) else 0,
        }

    def _conclude(self, node: Node, verdict: Body) -> Procedure[None]:
        yield from conclude(node, self.census.members, {**verdict, "left": self.census.left})
        self.task, self.done = None, True
