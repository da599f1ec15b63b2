"""What a small command need not import."""

import subprocess
import sys

import numpy as np

from tests.rankmesh.cli.support import QUICK

LISTING_ITS_IMPORTS = """
import atexit, sys
from rankmesh.cli import main
atexit.register(lambda: print(*sys.modules, file=sys.stderr))
main()
"""


def test_a_table_is_solved_without_importing_the_slow_libraries(tmp_path):
    np.savetxt(tmp_path / "table.csv", np.random.default_rng(0).normal(size=(3, 12)), delimiter=",")
    words = "solve", "rpca", tmp_path / "table.csv", *QUICK, "--no-report", "--out", tmp_path / "run"
    done = subprocess.run(
        [sys.executable, "-c", LISTING_ITS_IMPORTS, *words], capture_output=True, text=True, check=True
    )
    slow = {"numpy", "matplotlib", "networkx", "pandas", "scipy.optimize", "scipy.spatial"}
    assert set(done.stderr.split()) & slow == {"numpy"}
