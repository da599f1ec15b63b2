"""What a seed draws, and what comes of it."""

from dataclasses import dataclass, field

from scenarios.dataset import Dataset


@dataclass
class Case:
    dataset: Dataset
    solver: dict
    faults: dict
    network: dict = field(default_factory=dict)
    answered: bool = False
    """Whether the agents go on to the incidents or the fills, which costs about as much as a small solve."""
    large: bool = False
    """Too large for cvxpy."""
    lowered: bool = False
    """Whether the solver's size thresholds are lowered, so that a small problem passes them."""

    def __str__(self):
        dataset = self.dataset
        return (
            f"{dataset.problem}, {dataset.Y.shape}, neighbours {dataset.network.neighbours}\n"
            f"solver {self.solver}\nfaults {self.faults}\nnetwork {self.network}, answered {self.answered}"
        )


@dataclass
class Played:
    seed: int
    kind: str
    status: str = "crashed"
    excess: float | None = None
    """Of a converged estimate's objective over the optimum, in tolerances."""
    failure: str | None = None
    seconds: float = 0.0
    """Of processor time, judging included."""
