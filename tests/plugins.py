"""Algorithms for `lasso` such as a researcher might write."""

import numpy as np

import rankmesh


class Silent(rankmesh.Algorithm):
    """Each agent solves for its own rows alone. Where each has many, the average of those is nearly the optimum."""

    schedule, problems = "asynchronous", ("lasso",)

    def start(self, neighbours):
        R, Y, self.A = self.local.R, self.local.rows.Y, self.A.copy()
        gram, along, step = R.T @ R, R.T @ Y, 1 / self.survey.lipschitz
        for _ in range(100):
            ahead = self.A - step * (gram @ self.A - along)
            self.A = self.local.penalty.prox(ahead, step * self.lambda_l1 / self.survey.agents)

    def send(self, neighbours):
        return {}

    def update(self, received):
        """It has nothing to learn."""


def tall_lasso(rows=5000):
    """The keywords for `solve` or `compare`."""
    random = np.random.default_rng(0)
    R = random.standard_normal((rows, 10))
    Y = R @ np.arange(10.0)[:, None] + random.standard_normal((rows, 1))
    return {"data": Y, "routing": R, "lambda_l1": 50.0, "agents": 5, "transport": "virtual"}
