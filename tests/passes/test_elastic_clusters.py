"""Clusters that start empty, shrink, run the fit themselves, or are another version of Dask."""

import logging
import signal
import threading

import numpy as np
import pytest
import zarr
from distributed import Scheduler

import gipca_dask as gd
from gipca_dask import _waiting
from gipca_dask._fitting.fit import preview
from gipca_dask._io.locations import Place
from gipca_dask._passes import executor
from gipca_dask._passes.executor import Graph, open_executor

pytestmark = pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning")


def scores(**options):
    sources = gd.simulate(1, samples=40, features=10).sources
    return gd.fit(sources, 1, 0, max_iter=2, **options).joint_scores.values


@pytest.fixture(scope="module")
def expected():
    return scores()


@pytest.mark.slow
def test_an_adaptive_cluster_scales_up_from_zero(light_cluster, expected):
    light_cluster(workers=0).cluster.adapt(minimum=0, maximum=1, interval="50ms")
    np.testing.assert_allclose(scores(), expected, atol=1e-7)


@pytest.mark.slow
def test_fits_inside_tasks_that_fill_every_thread(light_cluster, expected):
    client = light_cluster()
    for future in [client.submit(scores, pure=False) for _ in range(2)]:
        np.testing.assert_allclose(future.result(timeout=120), expected, atol=1e-7)


@pytest.mark.slow
def test_a_fit_goes_on_without_the_private_parts_of_dask(light_cluster, expected, monkeypatch):
    client = light_cluster()
    monkeypatch.delattr(Scheduler, "set_restrictions")
    monkeypatch.setattr(executor, "_SECONDS_BETWEEN_CLEARINGS", 0)
    for stream in (client.scheduler_comm, *client.cluster.scheduler.stream_comms.values()):
        monkeypatch.setattr(stream, "recent_message_log", type("Log", (), {"append": lambda *_: None})())
    np.testing.assert_allclose(scores(), expected, atol=1e-7)


def test_the_wait_for_a_first_worker_says_so_and_ends_on_a_signal(light_cluster, tmp_path, caplog):
    class SignalOnNotice(logging.Handler):
        def emit(self, record):
            if record.getMessage() == "waiting for a worker to join":
                signal.raise_signal(signal.SIGTERM)

    light_cluster(workers=0)
    caplog.set_level(logging.INFO, "gipca_dask")
    logging.getLogger("gipca_dask").addHandler(handler := SignalOnNotice())
    try:
        with pytest.raises(gd.Stopped, match="SIGTERM"):
            scores(checkpoint=tmp_path)
    finally:
        logging.getLogger("gipca_dask").removeHandler(handler)


def test_the_wait_for_a_lost_result_says_so_and_can_be_stopped(light_cluster, monkeypatch, caplog):
    client, lost = light_cluster(), threading.Event()
    monkeypatch.setattr(_waiting, "_SECONDS_BEFORE_NOTICE", 0)
    caplog.set_level(logging.INFO, "gipca_dask")
    gather = client.gather

    def lose_the_worker_first(futures):
        futures[0].exception()
        client.cluster.sync(client.cluster.workers[0].close)
        caplog.clear()
        lost.set()
        return gather(futures)

    def poll():
        if lost.is_set() and "waiting for the workers" in caplog.text:
            raise gd.Stopped

    monkeypatch.setattr(client, "gather", lose_the_worker_first)
    graph = Graph()
    with open_executor(client, poll) as running, pytest.raises(gd.Stopped):
        running.run(graph, [graph.add("lost", abs, -1)], tiny=False)


@pytest.mark.slow
def test_a_store_in_the_drivers_memory_is_refused_before_any_task(cluster):
    zarr.create_array(Place.of("memory://only-here.zarr").store(read_only=False), data=np.eye(9))
    before = cluster.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    with pytest.raises(gd.InputError, match="'x': the worker tcp.* cannot see memory://only-here.zarr"):
        gd.fit({"x": gd.Source("memory://only-here.zarr", "gaussian")}, 1, 0, client=cluster)
    assert cluster.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) == before


def test_a_store_that_a_later_worker_cannot_see_is_not_read_as_zeros(tmp_path):
    zarr.create_array(tmp_path / "x.zarr", data=np.ones(4))
    array = zarr.open_array(Place.of(tmp_path / "x.zarr").store(), mode="r")
    (tmp_path / "x.zarr").rename(tmp_path / "elsewhere")
    with pytest.raises(gd.InputError, match="a worker cannot see it"):
        array[:]


@pytest.mark.slow
def test_outputs_are_cut_to_suit_small_workers(light_cluster):
    sources = gd.simulate(1, samples=1100, features=500).sources
    model = gd.fit(sources, 1, 0, max_iter=1)
    name = next(iter(sources))
    roomy = model.impute(name)
    plan = preview(sources, 1, 0, workers=1, memory_limit=500_000_000)
    assert plan["expected_worker_mb"] == max(plan["worker_mb_by_stage"].values()) <= 400
    light_cluster(memory_limit="500MB")
    tight = model.impute(name)
    assert roomy.data.npartitions == 1 < tight.data.npartitions
    np.testing.assert_allclose(tight.compute(scheduler="threads"), roomy.compute(scheduler="threads"))
