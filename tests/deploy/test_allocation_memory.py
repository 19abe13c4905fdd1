"""The memory that the SLURM allocation gives each worker. deploy/slurm/check.sh runs the real thing."""

import os
import subprocess
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "deploy/slurm/one_allocation.sbatch"
STAND_INS = {
    "dask": """echo '"address": "tcp://127.0.0.1:1"' >"${@: -1}"; exec sleep 60""",
    "srun": 'echo "$@" >draft; mv draft workers',
    "gipca": "until [[ -e workers ]]; do sleep 0.01; done",
}


@pytest.mark.parametrize(
    ("memory", "limit"),
    [
        ({"SLURM_MEM_PER_CPU": "1000", "SLURM_CPUS_PER_TASK": "2"}, "2000MiB"),
        ({"SLURM_MEM_PER_NODE": "16000"}, "1000MiB"),
        ({"SLURM_MEM_PER_NODE": "0"}, "0.0625"),
        ({}, "0.0625"),
    ],
)
def test_the_workers_of_a_node_share_its_memory(tmp_path, memory, limit):
    for name, body in STAND_INS.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    allocation = {"SLURM_JOB_NUM_NODES": "4", "SLURM_TASKS_PER_NODE": "9,16(x2),3", **memory}
    environment = {"PATH": f"{tmp_path}:{os.environ['PATH']}", **allocation}
    subprocess.run(["bash", SCRIPT], cwd=tmp_path, env=environment, check=True, timeout=60)
    assert f"--memory-limit {limit} " in (tmp_path / "workers").read_text()
