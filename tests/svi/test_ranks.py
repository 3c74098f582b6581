"""Two gloo processes on loopback, against one process."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.svi.ranks_job import Y, make, outcome

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
JOB = ["-m", "tests.svi.ranks_job"]
ENV = {**os.environ, "OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": socket.if_indextoname(1)}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def torchrun(task, folder):
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    command = [sys.executable, *launcher, f"--master-port={free_port()}", *JOB, task, folder]
    subprocess.run(command, cwd=ROOT, env=ENV, check=True, timeout=600)
    return [json.loads((folder / f"{rank}.json").read_text()) for rank in range(2)]


def test_two_processes_agree_with_each_other_and_with_one(tmp_path):
    first, second = torchrun("agree", tmp_path)
    assert first == second
    assert first["rows"]["end"] == pytest.approx(outcome(make(seed=0), 30, Y)["end"], abs=1e-4)
    assert first["draws"]["end"] == pytest.approx(
        [Y.sum().item() / 8, -1.0397], abs=0.05
    )  # log(8**-0.5)
    assert first["skip"]["skipped"] == 1 and first["stop"]["steps"] == 3
    assert "do not add up" in first["across rows"] and "'local' is a latent" in first["local"]


def test_a_killed_process_ends_the_job_which_then_resumes(tmp_path):
    env = {**ENV, "WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    command = [sys.executable, *JOB, "killed", tmp_path]
    jobs = [
        subprocess.Popen(command, cwd=ROOT, env={**env, "RANK": rank}, stderr=subprocess.PIPE)
        for rank in "01"
    ]
    errors = [job.communicate(timeout=600)[1].decode() for job in jobs]
    assert jobs[0].returncode != 0 and "lost contact" in errors[0]
    (tmp_path / "uninterrupted").mkdir()
    resumed, uninterrupted = torchrun("resume_and_repeat", tmp_path)[0]
    assert resumed["steps"] == 20 and resumed["end"] == uninterrupted["end"]
