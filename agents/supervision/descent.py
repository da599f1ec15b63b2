"""Sweeping until the duality gap closes: the `tree` method, and the polish that gives other methods their bound."""

from dataclasses import dataclass, field
from math import ceil, inf, isfinite, log, nan

from agents.algorithms.tree_root import TreeRoot
from agents.model.problem import Lambdas
from agents.network.collectives import Collective
from agents.notes import Announcement, Status, Verdict
from agents.saving import saved
from agents.schedules.continuation import Continuation, level_of
from agents.supervision.certificate import Certificate, Certify, proves
from agents.supervision.dual_bound import contradicts
from agents.supervision.node import Call, Node

QUIET = 0.1
"""The gap lags the objective's error, so a test is wasted until a sweep gains less than this share of the tolerance."""
TEST_ANYWAY_EVERY = 100
"""In sweeps, for a descent that never gets so quiet."""
STALL_SWEEPS = 10
"""An objective that has hardly moved for so many sweeps may be held back by the rank."""
STALL_SHARE = 0.1
"""Of the tolerance: what counts as hardly moving."""
RANK_BLOCKS = 0.01
"""A column that the rank forbids would gain about its excess squared. It is to blame once sweeps gain this share."""
SHORTEST_WAIT = 2
"""In sweeps, between two tests. A test costs about as much."""
WAIT_FOR_A_PROJECTION = 6
"""Sweeps, about the cost of one. After the n-th projection, the next test waits n times as long."""
PROJECT_FROM = 30
"""Sweeps. A descent that is near its end any sooner has fewer to go than a projection would cost."""
LONGEST_WAIT = 1 / 3
"""As a share of the sweeps so far, in case neither the gains nor the gaps foretell the end."""


class Sweep(Call[None]):
    lambdas: Lambdas

    def run(self, node: Node) -> Collective[None]:
        sweeps = node.sweeps
        yield from sweeps.sweep(node.tree, self.lambdas, node.single)
        if node.phase != "solving":
            node.spend_round()
            return
        node.level = level_of(self.lambdas, node.lambdas)
        if node.progress.count_round():
            node.progress.sample(sweeps.iterate(), 2 * sweeps.own_fit, node.single, with_Q=node.tree.is_root)


@saved
@dataclass
class Descent:
    continuation: Continuation
    tolerance: float
    sweeps_left: int
    recent: list[float] = field(default_factory=list)
    """The last few objectives."""
    last_test: tuple[int, float] | None = None
    """Its sweep and its gap."""
    projections: int = 0
    no_test_before: int = 0
    retest_at: int = 0
    retest_below: float = 0.0
    """The next test is at that sweep, or as soon as one gains less than this."""
    bound: float = 0.0
    spectral_ratio: float | None = None

    def turn(self, node: Node) -> Collective[Verdict | None]:
        """One sweep, and a test of the certificate if one is due. Returns the verdict once there is one."""
        root = node.sweeps.root
        yield from node.call(Sweep(self.continuation.lambdas))
        self.sweeps_left -= 1
        if not isfinite(root.fit):
            return Verdict("diverged", nan, self.bound)
        if self.sweeps_left <= 0:
            return (yield from self._test(node, last=True))
        if self.continuation.multiple > 1:
            self.continuation.advance(root)
            return None
        objective = root.objective(node.lambdas)
        self.recent = [*self.recent, objective][-STALL_SWEEPS:]
        quiet = root.gains_less_than(QUIET * self.tolerance * objective) or root.sweeps % TEST_ANYWAY_EVERY == 0
        if (quiet and self._may_retest(root)) or proves(self.bound, objective, self.tolerance):
            return (yield from self._test(node, last=False))
        return None

    def _test(self, node: Node, last: bool) -> Collective[Verdict | None]:
        recent, root, weight = self.recent, node.sweeps.root, node.lambdas.lambda_nuclear
        drift = (max(recent) - min(recent)) / recent[-1] if len(recent) == STALL_SWEEPS else inf
        stalled = drift < STALL_SHARE * self.tolerance
        # A polish is proving from its first sweep to its last. The `tree` method turns to that only for these tests.
        solving = node.phase == "solving"
        if solving:
            node.announce(Announcement("bounding"))
        may_project = root.sweeps >= PROJECT_FROM
        found = yield from node.call(Certify(self.tolerance, last or stalled, 2 if stalled else 0, may_project))
        self.bound = max(self.bound, found.bound)
        if solving:
            node.announce(Announcement("bounded", lower_bound=self.bound))
        status: Status | None = "max_rounds" if last else None
        if found.spectrum is not None:
            self.spectral_ratio = found.spectrum.norm / weight
            if (excess := found.spectrum.sizes.max(initial=0.0) / weight - 1) > 0:
                root.suggest_columns(found.spectrum.directions)
                if root.rank >= root.max_rank == node.local.options.rank and drift < RANK_BLOCKS * excess * excess:
                    status = "rank_too_low"
        if proves(self.bound, found.objective, self.tolerance):
            status = "failed" if contradicts(self.bound, found.objective, self.tolerance) else "converged"
        self._plan_next_test(root, found)
        return None if status is None else Verdict(status, found.objective, self.bound, self.spectral_ratio)

    def _plan_next_test(self, root: TreeRoot, found: Certificate) -> None:
        """A sweep's gain falls like the square of the gap. Gains are erratic, so the gap's own rate sets a deadline."""
        gap, too_wide, wait = found.gap, max(found.gap / found.gap_needed, 1.0), root.sweeps * LONGEST_WAIT
        self.projections += found.has_projected
        least = WAIT_FOR_A_PROJECTION * self.projections if found.has_projected else SHORTEST_WAIT
        self.no_test_before = root.sweeps + least
        if self.last_test is not None and 0 < gap < self.last_test[1] < inf:
            rate = log(self.last_test[1] / gap) / (root.sweeps - self.last_test[0])
            wait = min(wait, log(too_wide) / rate + 1 if rate > 0 else inf)
        self.last_test, self.retest_at = (root.sweeps, gap), root.sweeps + ceil(wait)
        self.retest_below = abs(root.last_gain) / too_wide / too_wide

    def _may_retest(self, root: TreeRoot) -> bool:
        if root.sweeps < self.no_test_before:
            return False
        return root.sweeps >= self.retest_at or abs(root.last_gain) < self.retest_below
