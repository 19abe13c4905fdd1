"""One result, however the data are stored and wherever the passes run."""

import gc
import threading
import time

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from dask.task_spec import Task
from distributed import Client, LocalCluster
from oracles import assert_identified, assert_never_falls, low_rank, scipy_log_likelihood

import gipca_dask as gd
from gipca_dask._io.matrices.matrix import ArrayMatrix, Matrix
from gipca_dask._passes import cluster_memory, grid, keeping, reading, tiled_data
from gipca_dask._passes.executor import Graph, Resources, open_executor
from gipca_dask._solver import relation
from gipca_dask._solver.likelihood import null_model

FAMILIES = {"gaussian": {}, "poisson": {"offset": "library_size"}, "binomial": {"trials": 100}}
SINGLE_ROUNDING = 1e-4  # a hundred steps of float32, in scores of up to 10


@pytest.fixture(scope="module")
def arrays():
    values = {name: s.data.values for name, s in gd.simulate(4, missing=0.1).sources.items()}
    values["gaussian"][:64, 3] = np.nan
    return values


def fit(data, **options):
    return gd.fit({name: gd.Source(data[name], name, **FAMILIES[name]) for name in data}, 2, 2, **options)


@pytest.fixture(scope="module")
def in_memory(arrays):
    return fit(arrays)


@pytest.fixture
def many_blocks(monkeypatch):
    """Cut these small data as large data would be, deeply enough for trees of sums."""
    monkeypatch.setattr(grid, "TINY", 1000)
    monkeypatch.setattr(tiled_data, "TINY", 1000)
    monkeypatch.setattr(tiled_data, "_FAN_IN", 2)
    monkeypatch.setattr(grid, "_LARGEST_BLOCK", 6000)
    monkeypatch.setattr(grid, "_TILE_ENTRIES", (1500, 1500))


def stored(folder, arrays, chunks, zarr_format=3):
    for (name, values), shape in zip(arrays.items(), chunks, strict=True):
        zarr.create_array(folder / name, data=values, chunks=shape, zarr_format=zarr_format)
    return {name: folder / name for name in arrays}


def assert_same(model, other, tolerance=1e-7):
    np.testing.assert_allclose(model.joint_scores, other.joint_scores, atol=tolerance)
    for name in model.sources:
        np.testing.assert_allclose(
            model[name]["individual_scores"], other[name]["individual_scores"], atol=tolerance
        )
        np.testing.assert_allclose(model.impute(name), other.impute(name), atol=tolerance)


@pytest.mark.parametrize(
    ("chunks", "zarr_format"), [([(64, 40), (200, 17), (23, 150)], 3), ([(200, 150), (31, 29), (100, 75)], 2)]
)
@pytest.mark.slow
def test_zarr_in_any_chunks_equals_memory(arrays, in_memory, chunks, zarr_format, tmp_path, many_blocks):
    model = fit(stored(tmp_path, arrays, chunks, zarr_format))
    assert_same(model, in_memory)
    assert model.provenance["fingerprint"] == in_memory.provenance["fingerprint"]


@pytest.mark.slow
def test_a_cluster_equals_threads(arrays, in_memory, cluster, tmp_path, many_blocks):
    data = stored(tmp_path, arrays, [(64, 80)] * 3)
    data["poisson"] = arrays["poisson"]
    data["binomial"] = xr.DataArray(da.from_array(arrays["binomial"], (90, 70)), dims=("sample", "feature"))
    assert_same(fit(data, client=cluster), in_memory)


@pytest.mark.slow
def test_the_current_client_is_used(arrays, cluster):
    before = cluster.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    with cluster.as_current():
        fit(arrays)
    assert cluster.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > before


@pytest.mark.slow
def test_tiles_that_do_not_fit_in_memory_are_read_again(arrays, tmp_path, monkeypatch, many_blocks):
    data = stored(tmp_path, arrays, [(50, 75)] * 3)
    monkeypatch.setattr(relation, "SAMPLE_ROWS", 90)
    reads = []
    read = reading.Block._read
    monkeypatch.setattr(reading.Block, "_read", lambda *arguments: reads.append(1) or read(*arguments))
    kept = fit(data)
    assert len(reads) == 3 * 8
    monkeypatch.setattr(Resources, "cache_bytes", 500_000)
    assert_same(fit(data), kept)
    assert len(reads) > 8 * len(kept.history)


@pytest.mark.parametrize("on_cluster", [False, True])
@pytest.mark.parametrize(("room", "compressed"), [(0.6, {"poisson", "binomial"}), (0.03, set())])
@pytest.mark.slow
def test_tiles_are_kept_compressed_where_that_makes_them_fit(
    arrays, in_memory, cluster, tmp_path, monkeypatch, many_blocks, on_cluster, room, compressed
):
    data = stored(tmp_path, arrays, [(50, 75)] * 3)
    monkeypatch.setattr(
        Resources, "cache_bytes", int(room * sum(values.nbytes for values in arrays.values()))
    )
    opened, open_tiles = [], tiled_data.TiledData.open

    def watched(*arguments):
        tiled = open_tiles(*arguments)
        for view in tiled.sources:
            blocks = list(view.blocks.values())
            opened.append((view.stored.name, cluster.gather(blocks) if on_cluster else blocks))
        return tiled

    monkeypatch.setattr(tiled_data.TiledData, "open", watched)
    assert_same(fit(data, client=cluster if on_cluster else None), in_memory)
    assert {name for name, blocks in opened if all(block.loaded for block in blocks)} == compressed
    held = sum(block.__sizeof__() - 1000 for _, blocks in opened for block in blocks)
    assert held <= Resources.cache_bytes


@pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning")
@pytest.mark.parametrize(
    ("shape", "tol", "rounding"),
    [((1900, 1100), 0, SINGLE_ROUNDING), ((22_000, 90), 0, SINGLE_ROUNDING), ((22_000, 90), 1e-12, 1e-9)],
    ids=["wide", "tall", "tall in double precision"],
)
@pytest.mark.slow
def test_single_precision_solves_agree_on_any_number_of_workers(shape, tol, rounding, monkeypatch):
    monkeypatch.setattr(grid, "TINY", 10_000)
    monkeypatch.setattr(grid, "_TILE_SIDES", (300, 8192))
    random = np.random.default_rng(0)
    source = {"x": gd.Source(random.poisson(np.exp(low_rank(random, *shape, 12, scale=0.2))), "poisson")}
    fits = []
    for threads in (1, 7):
        with dask.config.set(num_workers=threads):
            fits.append(gd.fit(source, 12, 0, tol=tol, max_iter=5))
    np.testing.assert_allclose(fits[0].joint_scores, fits[1].joint_scores, atol=rounding, rtol=0)


@pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning")
@pytest.mark.slow
def test_single_precision_on_large_data_keeps_the_accuracy():
    simulation = gd.simulate(4, samples=1000, features=700)
    single = gd.fit(simulation.sources, 2, 2)
    with dask.config.set(num_workers=5):
        recut = gd.fit(simulation.sources, 2, 2)
    np.testing.assert_allclose(recut.joint_scores, single.joint_scores, atol=SINGLE_ROUNDING)
    assert_identified(single, 1e-6)
    assert_never_falls(single)
    expected = sum(
        scipy_log_likelihood(single, name, s.data.values) for name, s in simulation.sources.items()
    )
    assert single.log_likelihood == pytest.approx(expected, rel=1e-7)
    single, double = (gd.fit(simulation.sources, 2, 2, tol=tol, max_iter=12) for tol in (1e-8, 1e-10))
    assert single.log_likelihood == pytest.approx(double.log_likelihood, rel=1e-5)
    np.testing.assert_allclose(single.joint_scores, double.joint_scores, atol=0.05)


@pytest.mark.parametrize(("room", "copied"), [(1.0, []), (1.3, ["a"]), (1.6, ["a", "b"])])
def test_single_precision_copies_stay_within_the_cache_and_change_nothing(room, copied, monkeypatch):
    monkeypatch.setattr(null_model, "_SINGLE_PRECISION_ENTRIES", 0)
    random = np.random.default_rng(0)
    values = low_rank(random, 200, 300, 2) + random.normal(size=(200, 300))
    values[3, 160] = np.nan
    sources = {"a": gd.Source(values[:, :150], "gaussian"), "b": gd.Source(values[:, 150:], "gaussian")}
    before, narrowed = values.copy(), []
    monkeypatch.setattr(Resources, "cache_bytes", 0)
    plain = gd.fit(sources, 2, 0)

    def narrow(block):
        narrowed.append(block.source)
        return reading.in_single_precision(block)

    monkeypatch.setattr(Resources, "cache_bytes", int(room * values.nbytes))
    monkeypatch.setattr(keeping, "in_single_precision", narrow)
    assert_same(gd.fit(sources, 2, 0), plain, SINGLE_ROUNDING)
    assert narrowed == copied
    np.testing.assert_array_equal(values, before)


class Shaped(Matrix):
    def __init__(self, shape, chunks):
        self.shape, self.chunks, self.dtype = shape, chunks, np.dtype(np.uint16)

    def read(self, rows, columns):
        raise AssertionError("planning reads nothing")


@pytest.mark.parametrize("seed", range(30))
def test_any_plan_covers_its_source_once_in_whole_chunks(seed):
    random = np.random.default_rng(seed)
    shape = tuple(int(10 ** random.uniform(0, 5.7)) for _ in range(2))
    chunks = tuple(min(length, int(10 ** random.uniform(1, 3.3))) for length in shape)
    workers = int(random.integers(1, 100))
    (cut,) = grid.plan_grids([[Shaped(shape, chunks)]], Resources(workers, workers, 10**9, True), 11).grids
    for bands, length, chunk in zip((cut.row_bands, cut.column_bands), shape, chunks, strict=True):
        assert [band.start for band in bands] == [0, *(band.stop for band in bands[:-1])]
        assert bands[-1].stop == length and all(band.start % chunk == 0 for band in bands)
    rows, columns = cut.tiles(cut.row_bands[0], cut.column_bands[0])
    assert rows[0].stop * columns[0].stop <= 2 * max(4e6, chunks[0] * chunks[1])
    assert len(cut.row_bands) * len(cut.column_bands) <= 8 * workers + shape[0] * shape[1] / 3e7 + 100


def test_the_next_tile_is_read_while_this_one_is_in_use():
    second_read = threading.Event()

    class Stored(ArrayMatrix):
        in_memory = False

        def read(self, rows, columns):
            if columns.start == 1:
                second_read.set()
            return super().read(rows, columns)

    columns = [slice(j, j + 1) for j in range(3)]
    block = reading.Block("rna", [slice(0, 1)], columns, {"x": Stored(np.arange(3.0)[None])})
    tiles = block.tiles([(0, 0), (0, 1), (0, 2)])
    assert next(tiles)["x"].item() == 0
    assert second_read.wait(60)
    assert [tile["x"].item() for tile in tiles] == [1, 2]


@pytest.mark.slow
def test_a_worker_that_stays_paused_ends_the_fit_with_its_cause(arrays, monkeypatch, caplog):
    monkeypatch.setattr(cluster_memory, "_SECONDS_BETWEEN_LOOKS", 0)
    monkeypatch.setattr(cluster_memory, "_PATIENCE_SECONDS", 3)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": "2GB"}
    with (
        dask.config.set({"distributed.worker.memory.pause": 0.01}),
        LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
        pytest.raises(MemoryError, match=r"paused the worker tcp://127.* of its 1.86 GiB.* more memory"),
    ):
        fit(arrays, client=client)
    assert "waiting for it to resume" in caplog.text


@pytest.mark.slow
def test_neither_the_driver_nor_the_scheduler_keeps_earlier_passes(cluster, monkeypatch):
    monkeypatch.setattr("gipca_dask._passes.executor._SECONDS_BETWEEN_CLEARINGS", 0)

    def run(executor, name, seconds):
        graph = Graph()
        executor.run(graph, [graph.add(name, time.sleep, seconds)], tiny=False)

    gc.disable()  # large arrays do not prompt a collection
    try:
        with open_executor(cluster) as executor:
            for _ in range(5):
                run(executor, "earlier", 1.1)  # long enough for a wait to time out
            for _ in range(3):
                run(executor, "later", 0.1)
        kept = {task.key for task in gc.get_objects() if type(task) is Task and "earlier" in str(task.key)}
        assert len(kept) < 4  # a leak keeps all five; Dask now and then holds on to a stray one
    finally:
        gc.enable()
