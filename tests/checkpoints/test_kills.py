"""Real processes are killed, and the job still ends in the uninterrupted result."""

import os
import random
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster, SchedulerPlugin

import gipca_dask as gd

pytestmark = pytest.mark.filterwarnings("ignore::gipca_dask.ConvergenceWarning")


def doomed(arguments, *, by="SIGKILL", at, count=1, delay=0):
    script = Path(__file__).parents[1] / "support" / "doomed_gipca.py"
    command = [sys.executable, script, by, at, str(count), str(delay), *arguments]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert ended.returncode == (-signal.SIGKILL if by == "SIGKILL" else 75), ended.stderr
    return ended.stderr


def records_saved():
    return int(max(Path("state").glob("ascent.*.npz")).name.split(".")[1])


@pytest.mark.slow
def test_the_driver_is_killed_again_and_again(gipca, fit_command, uninterrupted, assert_same_fit):
    job = [*fit_command, "--checkpoint", "state", "--out", "model.zarr"]
    job += ["--scores", "scores.csv", "--imputed", "poisson=imputed.zarr"]
    moments = random.Random(7)

    sweep = moments.randint(3, 8)
    doomed(job, at="state/ascent", count=sweep)
    assert records_saved() == sweep - 1

    log = doomed(job, at="state/ascent", count=moments.randint(2, 5), delay=moments.uniform(0, 0.01))
    assert "Resuming" in log
    assert records_saved() >= sweep

    doomed(job, at=r"model\.zarr\.partial/", count=moments.randint(5, 20))
    with pytest.raises(gd.InputError, match="incomplete"):
        gd.load("model.zarr")

    doomed(job, at=r"imputed\.zarr\.partial/values/c/")
    assert not Path("imputed.zarr").exists()

    lines = gipca(*job).out.splitlines()
    assert [line.split()[0] for line in lines[-3:]] == ["Already", "Already", "Wrote"]
    assert_same_fit(gd.load("model.zarr"), uninterrupted)
    np.testing.assert_allclose(xr.open_zarr("imputed.zarr")["values"], uninterrupted.impute("poisson"), 1e-6)
    assert not list(Path().rglob("*.partial"))


@pytest.mark.slow
def test_a_killed_rank_search_resumes_on_workers(
    gipca, source_flags, study_sources, cluster, assert_same_fit
):
    job = ["fit", *source_flags, "--joint-rank", "2", "--checkpoint", "state", "--out", "model.zarr"]
    job += ["--criterion", "bic"]
    doomed(job, at="state/search", count=3)
    assert "state/search" in gipca(*job, "--scheduler", cluster.scheduler.address).err
    assert_same_fit(gd.load("model.zarr"), gd.fit(study_sources, joint_rank=2, criterion="bic"))


@pytest.mark.slow
def test_signals_to_the_whole_job_end_in_status_75(gipca, fit_command, uninterrupted, assert_same_fit):
    job = [*fit_command, "--checkpoint", "state", "--out", "model.zarr"]
    assert "Stopped by SIGUSR1" in doomed(job, by="SIGUSR1", at="^xarray$")
    log = doomed([*job, "--workers", "2"], by="SIGTERM", at="state/ascent", count=4)
    assert "Stopped by SIGTERM" in log
    assert "Traceback" not in log
    assert records_saved() >= 4
    gipca(*job)
    assert_same_fit(gd.load("model.zarr"), uninterrupted)


class Reaper(SchedulerPlugin):
    """Kills workers just as they are handed a task."""

    def __init__(self, cluster, victims_by_task):
        self.cluster, self.victims_by_task = cluster, victims_by_task
        self.tasks = 0
        self.killed = set()

    def transition(self, key, start, finish, *_, **__):
        if finish != "processing":
            return
        self.tasks += 1
        busy = self.cluster.scheduler.tasks[key].processing_on.address
        nannies = sorted(self.cluster.workers.values(), key=lambda nanny: nanny.worker_address != busy)
        for nanny in nannies[: self.victims_by_task.get(self.tasks, 0)]:
            if nanny.pid is not None:
                os.kill(nanny.pid, signal.SIGKILL)
                self.killed.add(nanny.pid)


@pytest.mark.slow
def test_one_worker_and_then_all_are_killed(study_sources, fit_options, uninterrupted, assert_same_fit):
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        reaper = Reaper(cluster, {20: 1, 70: 2})
        cluster.scheduler.add_plugin(reaper)
        model = gd.fit(study_sources, **fit_options, client=client)
    assert len(reaper.killed) >= 2
    assert_same_fit(model, uninterrupted)
