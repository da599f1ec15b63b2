"""Neighbours may change from round to round, and columns may come and go, without a cold start."""

from dataclasses import replace
from itertools import combinations

import networkx as nx
import numpy as np
import pytest

from agents.model.local import Local
from agents.model.problem import Iterate, Lambdas
from agents.network.collectives import alone
from agents.schedules.asynchronous import Asynchronous
from agents.supervision.node import Node
from agents.supervision.snapshot import TakeSnapshot
from agents.supervision.survey import TakeSurvey
from scenarios.runtime.plan import Plan, deal
from tests import oracle
from tests.runs import assert_optimal, run, scenario_for, small_problem


@pytest.mark.parametrize("problem", ["completion", "anomalies"])
def test_edge_meets_new_neighbours_and_misses_old_ones_without_starting_again(monkeypatch, problem):
    starts, met, begin, step = [], set(), Asynchronous.__init__, Asynchronous.step
    pairs = list(combinations(range(4), 2))

    def begin_alone(self, algorithm, progress, neighbours):
        starts.append(algorithm.local.index)
        algorithm.start([])
        begin(self, algorithm, progress, neighbours)

    def step_with_half_the_links(self, now, mesh):
        up = np.random.default_rng(self.progress.rounds).random(len(pairs)) < 0.5
        self.neighbours = [m for m in mesh.usable if up[pairs.index(tuple(sorted((m, mesh.index))))]]
        met.add((mesh.index, len(self.algorithm.z.spans)))
        step(self, now, mesh)

    monkeypatch.setattr(Asynchronous, "__init__", begin_alone)
    monkeypatch.setattr(Asynchronous, "step", step_with_half_the_links)
    dataset, lambdas = small_problem(problem, graph=nx.complete_graph(4), columns=6)
    assert_optimal(run(dataset, {"method": "edge", "supervision": "observer", **lambdas}))
    assert sorted(starts) == [0, 1, 2, 3] and met >= {(n, known) for n in range(4) for known in (0, 3)}


def test_sweeps_go_on_from_their_estimate_when_the_window_of_columns_moves():
    whole, weights = small_problem("rpca", agents=1, rows=12, columns=31)

    def sweeps_to_solve(columns, start):
        dataset = replace(whole, Y=whole.Y[:, columns], column_labels=whole.column_labels[columns])
        plan = Plan.of(scenario_for(dataset, weights), dataset.network, (12, 30, 12))
        node = Node(Local(deal(dataset, plan)[0]))
        node.agreed, node.remembered = Lambdas(**weights), start
        alone(TakeSurvey().run(node))
        alone(TakeSnapshot().run(node))
        optimum = oracle.cvxpy_optimum(dataset.Y, None, "rpca", *weights.values())[0]
        while node.sweeps.root.objective(node.lambdas) > optimum * (1 + 1e-4):
            alone(node.sweeps.sweep(node.tree, node.lambdas, single=False))
            assert node.sweeps.root.sweeps < 200
        return node.sweeps.root.sweeps, node.sweeps.iterate()

    _, old = sweeps_to_solve(slice(0, 30), None)
    moved = Iterate(old.L, np.pad(old.Q[1:], ((0, 1), (0, 0))), old.flows, np.pad(old.A[:, 1:], ((0, 0), (0, 1))))
    assert sweeps_to_solve(slice(1, 31), moved)[0] < sweeps_to_solve(slice(1, 31), None)[0]
