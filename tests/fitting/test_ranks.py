import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.fitting.ranks_job import results


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mlmcvi.MlmcviWarning")
def test_two_processes_agree_with_each_other_and_with_one(tmp_path):
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    jobs = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.fitting.ranks_job", str(rank), tmp_path / "meeting"],
            cwd=Path(__file__).parents[2],
            env=os.environ | loopback | {"OMP_NUM_THREADS": "1"},
            stdout=subprocess.PIPE,
        )
        for rank in range(2)
    ]
    try:
        first, second = (
            json.loads(job.communicate(timeout=300)[0].splitlines()[-1]) for job in jobs
        )
    finally:
        for job in jobs:
            job.kill()
    assert first == second
    for name, alone in results(seed=0).items():
        errors = np.abs(np.array(first[name]) - alone) / np.array(alone)[:, 1:]
        assert errors.max() < (0.1 if name == "guide" else 0.02)
