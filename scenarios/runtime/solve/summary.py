"""summary.json, with the reason for the outcome."""

import json
import platform
import shlex
from importlib.metadata import version
from math import isfinite

import numpy as np

from agents.algorithms.mixing import Mixing
from agents.model.linear import gram_root
from agents.schedules.registry import METHODS, schedule_of
from agents.shard import LEAST_PRIVATE
from agents.supervision.dual_bound import contradicts
from scenarios.runtime.graph_facts import graph_facts
from scenarios.runtime.solve.advice import advice_for
from scenarios.runtime.solve.answer import Answered
from scenarios.runtime.solve.copies import worst_objective
from scenarios.runtime.solve.costs import take_phase_costs
from scenarios.runtime.solve.ending import Ending
from scenarios.runtime.solve.estimate import Assembler, Estimate
from scenarios.runtime.solve.host import add_counts
from scenarios.runtime.solve.observer import Observer
from scenarios.runtime.solve.sampling import step_counts
from scenarios.runtime.solve.session import Tally
from scenarios.runtime.steps import lines_of, warnings_of
from scenarios.store.folder import FORMAT, Record, jsonable

_TOO_LARGE = "the network is too large to look for incidents in by default. Set answer.incidents = true to do so"
CONVERGED = ("converged", "converged_partial")


def final_estimate(assembler: Assembler, ending: Ending, tally: Tally) -> Estimate | None:
    heard = sorted((ending.results or tally.memories).items())
    parts = {n: one["iterate"] for n, one in heard if one["iterate"] is not None}
    return assembler.combine(parts, own_X="objective" not in ending.verdict, aligned=False) if parts else None


def summarise(
    assembler: Assembler,
    observer: Observer,
    ending: Ending,
    tally: Tally,
    estimate: Estimate | None,
    answer: Answered,
    trace: list[Record],
) -> Record:
    options, names, traffic = assembler.options, assembler.outline.network.names, tally.traffic
    agreed: Record = next((memory["agreement"] for memory in tally.memories.values() if memory["agreement"]), {})
    verdict = {"lambda_nuclear": options.lambda_nuclear, "lambda_l1": options.lambda_l1, **agreed, **ending.verdict}
    objective, bound = verdict.get("objective"), verdict.get("lower_bound")
    if objective is None and estimate is not None and not estimate.present.all():
        bound = None  # It is the whole problem's, and says nothing of the rows that are left.
    measured = None
    if (
        estimate is not None
        and "tuning_sweeps" in verdict
        and (fit := assembler.squared_residual(estimate)) is not None
    ):
        measured = fit / 2 + assembler.penalties(estimate, verdict["lambda_nuclear"], verdict["lambda_l1"])
    if flaw := _flaw_in_proof(ending.status, objective, measured, bound, options.tolerance):
        ending.status, ending.reason, bound = "failed", flaw, None
    objective = measured if objective is None else objective
    worst = _worst_objective(assembler, ending, tally, estimate, verdict, objective)
    rounds = max([observer.rounds, *(memory["rounds"] for memory in tally.memories.values())])
    counts, heard = dict(tally.counts), ending.results or tally.memories
    absent = [] if estimate is None else np.flatnonzero(~estimate.present).tolist()
    summary = {
        "format": FORMAT,
        "status": ending.status,
        "reason": None,
        "problem": options.problem,
        "method": options.method,
        "params": options.params,
        "supervision": options.supervision,
        "transport": observer.plan.scenario.transport.kind,
        "agents": len(names),
        **graph_facts(observer.plan.network, moving=bool(options.changes.speed)),
        "rounds": rounds,
        **step_counts(rounds, [observer.steps, *tally.memories.values()]),
        "tuning_sweeps": verdict.get("tuning_sweeps", 0),
        "bound_sweeps": verdict.get("bound_sweeps", 0),
        "phases": None,
        "messages": traffic.messages,
        "bytes_published": traffic.bytes_published,
        "bytes_delivered": traffic.bytes_delivered,
        "busiest_link": traffic.busiest_link,
        "lost": traffic.lost,
        "duplicated": traffic.duplicated,
        "resends": counts.pop("resends", 0),
        "dropped": None,
        "reconnects": tally.reconnects,
        "wall_seconds": observer.wall_seconds,
        "time": tally.time,
        "objective": objective,
        "lower_bound": bound,
        "duality_gap": _duality_gap(objective, bound),
        "worst_objective": worst,
        "worst_gap": _duality_gap(worst, bound),
        "tolerance": options.tolerance,
        "spectral_ratio": verdict.get("spectral_ratio"),
        "lambda_nuclear": verdict["lambda_nuclear"] if options.has_X else None,
        "lambda_l1": verdict["lambda_l1"] if options.has_A else None,
        "noise": verdict.get("noise"),
        "rank": None if estimate is None else _rank(estimate, verdict["lambda_nuclear"] or 0.0),
        "rank_bound": None if estimate is None else estimate.Q.shape[1],
        "nonzeros": None if estimate is None or not options.has_A else _nonzeros(estimate),
        **({"error_X": None, "error_A": None} if estimate is None else assembler.errors(estimate)),
        "agents_left_out": [names[n] for n in range(len(names)) if heard and n not in heard],
        "rows_left_out": [assembler.outline.row_labels[row] for row in absent],
        "misfits": {names[n]: one["misfit"] for n, one in sorted(ending.results.items()) if "misfit" in one},
        "sides": [[names[n] for n in side] for side in ending.sides],
        "prepared": lines_of(assembler.units.choices, assembler.counts, assembler.outline.dated),
        "answer": answer.facts,
        "advice": [],
        "warnings": [*assembler.outline.warnings, *warnings_of(assembler.units.choices), *answer.warnings],
        "links": [[names[a], names[b], *numbers] for (a, b), numbers in sorted(traffic.links.items())],
        "versions": {"python": platform.python_version(), **{name: version(name) for name in ("rankmesh", "numpy")}},
    }
    summary["phases"] = take_phase_costs(counts, summary, trace)
    if summary["tuning_sweeps"] and not summary["phases"]["tuning"]["rounds"]:
        summary["phases"] = {}  # It resumed from the first release, which kept no costs by phase.
    if not trace:
        summary["phases"] = {}  # The worker of a private run does not hear when each began.
    if options.has_X and options.has_A and not options.questions.incidents and assembler.dataset is not None:
        summary["warnings"] += [_TOO_LARGE] * (observer.plan.scenario.answer.incidents == "auto")
    summary["warnings"] += [_misfit_warning(name, ratio) for name, ratio in summary["misfits"].items()]
    summary["dropped"] = add_counts(traffic.dropped, counts)
    summary["reason"] = ending.reason or _reason(summary, verdict, observer)
    if estimate is not None and ending.status in CONVERGED:
        summary["advice"] = advice_for(summary, estimate, assembler)
    return dict(jsonable(summary))


def _worst_objective(
    assembler: Assembler, ending: Ending, tally: Tally, mean: Estimate | None, verdict: Record, objective: float | None
) -> float | None:
    """Never below the `objective` of the estimate. After sweeps, every agent has that estimate itself."""
    if objective is None or mean is None or schedule_of(assembler.options.method) == "sweeps":
        return objective
    handed_in = [result.get("copy") for result in ending.results.values()]
    copies = [copy for copy in handed_in or (one["iterate"] for one in tally.memories.values()) if copy is not None]
    if not copies or any(copy["Q"] is None for copy in copies):
        return None
    worst = worst_objective(assembler, mean, copies, verdict["lambda_nuclear"], verdict["lambda_l1"])
    return None if worst is None else max(worst, objective)


def _flaw_in_proof(
    status: str, reported: float | None, measured: float | None, bound: float | None, tolerance: float
) -> str | None:
    """`reported` is the agents' objective, and `measured` that of the estimate that was collected from them."""
    if bound is None:
        return None
    for objective in (reported, measured):
        if objective is not None and (status == "failed" or contradicts(bound, objective, tolerance)):
            return (
                f"the lower bound, {bound:.12g}, is above the objective, {objective:.12g}, so one of them is wrong "
                "and nothing is proved. If solver.penalty is a plug-in, check that its value and prox describe the "
                "same norm. Otherwise this is a fault in rankmesh: please report it"
            )
    if status in CONVERGED and measured is not None and not measured <= bound * (1 + tolerance):
        return "the estimate that was collected is not the one that the agents proved"
    return None


def _duality_gap(objective: float | None, bound: float | None) -> float | None:
    """A bound that has passed `_flaw_in_proof` exceeds the objective by rounding at most, which counts as no gap."""
    if objective is None or bound is None or (objective and not bound):
        return None
    return max(objective - bound, 0.0) / bound if bound else 0.0


def _rank(estimate: Estimate, lambda_nuclear: float) -> int | None:
    """Singular values far below lambda_nuclear are columns that a method has not quite finished emptying."""
    if not (np.isfinite(estimate.L.T @ estimate.L).all() and np.isfinite(estimate.Q).all()):
        return None
    values = np.linalg.svd(estimate.Q @ gram_root(estimate.L.T @ estimate.L)[0].T, compute_uv=False)
    return int(np.count_nonzero(values > 1e-3 * lambda_nuclear))


def _nonzeros(estimate: Estimate) -> int:
    return int(np.count_nonzero(estimate.A))


def _listed(names: list[str]) -> str:
    return ", ".join(names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")


def _misfit_warning(agent: str, ratio: float) -> str:
    leave = f'faults.events=[{{kind="leave", agents=[{json.dumps(agent, ensure_ascii=False)}], at=0}}]'
    return (
        f"the estimate fits the rows of agent {agent} {ratio:.3g} times worse than the others' rows. If they are wrong "
        f"or in other units, they spoil it for everyone. To solve without them, add --set {shlex.quote(leave)}"
    )


def _left_out(summary: Record) -> str:
    agents, rows = _listed(summary["agents_left_out"]), _listed(summary["rows_left_out"])
    return f"Agents left out: {agents}" + f". Rows left out: {rows}" * bool(rows)


def _share(gap: float) -> str:
    """A wide gap would be taken for a distance in the objective's units."""
    return f"{gap:.1e}" if gap < 0.1 else f"{100 * gap:.3g}%"


def _reason(summary: Record, verdict: Record, observer: Observer) -> str:
    options, gap, subject = observer.plan.options, summary["duality_gap"], "the objective"
    if options.judge == "worst" and summary["worst_gap"] is not None:
        gap, subject = summary["worst_gap"], "every agent's own copy"
    within = "no bound was reached" if gap is None else f"{subject} is within {_share(gap)} of the optimum"
    match summary["status"]:
        case "converged":
            return f"the {'observer' if options.supervision == 'observer' else 'agents'} proved that {within}"
        case "converged_partial":
            return f"{within} of the remaining rows. {_left_out(summary)}"
        case "rank_too_low":
            advice = f"to {verdict['needed_rank']} or more" if verdict.get("needed_rank") else f"above {options.rank}"
            return (
                f"at rank {options.rank} the residual's spectral norm stays {summary['spectral_ratio']:.3g} times "
                f'lambda_nuclear. Raise solver.rank {advice}, or set it to "auto"'
            )
        case "max_rounds":
            stale = " With solver.reuse_stale, lost messages lead to a wrong answer." if options.reuse_stale else ""
            advice = "Raise solver.max_rounds, or use another solver.method"
            gone = f" {_left_out(summary)}." if summary["agents_left_out"] else ""
            if options.changes.speed:
                advice = "If the agents seldom meet, raise network.radius or faults.speed. Else raise solver.max_rounds"
            elif options.method == "collect":
                return f"after the root's {options.max_rounds} sweeps {within}.{gone} Raise solver.max_rounds"
            return f"after {summary['rounds']} rounds {within}.{gone}{stale} {advice}"
        case "diverged" if options.method != "paper":
            how = "Lower solver.step" if issubclass(METHODS[options.method], Mixing) else "Shorten the method's steps"
            return f"the iterates grew without bound. {how}, or use another solver.method"
        case "diverged":
            return (
                'the iterates grew without bound. Leave solver.c and solver.mu at "auto", or use solver.method = "tree"'
            )
        case "partitioned":
            names = observer.plan.network.names
            silent = [name for name in summary["agents_left_out"] if names.index(name) not in verdict.get("left", ())]
            sides = " | ".join(_listed(side) for side in summary["sides"])
            hint = f". No word from {_listed(silent)}; faults.evict_after lets the rest go on" if silent else ""
            if options.private:
                hint += f". A private run goes on only with {LEAST_PRIVATE} or more agents that have readings"
            if isfinite(observer.plan.timing.longest_message):
                hint += ". On slow links a long message can pass for silence, and then a longer faults.timeout helps"
            return f"the network stayed split for {observer.plan.timing.timeout:g} s. Sides: {sides}{hint}"
    return "it was stopped; `rankmesh resume` continues it"
