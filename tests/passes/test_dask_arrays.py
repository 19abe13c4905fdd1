"""Any Dask array is a source: persisted, rechunked, or the lazy result of other work."""

import dask.array as da
import numpy as np
import pytest
from input_checks import opened

import gipca_dask as gd
from gipca_dask._io.matrices.views import spans
from gipca_dask._passes.executor import Graph, open_executor
from gipca_dask._passes.reading import Block, load

VALUES = np.random.default_rng(0).normal(size=(48, 20))
KINDS = {
    "persisted": lambda x: (x + 1).rechunk((24, 10), method="tasks").persist() * 2,
    "rechunked between workers": lambda x: x.rechunk((48, 2), method="p2p"),
    "centred": lambda x: x - x.mean(axis=0),
    "decomposed": lambda x: da.linalg.svd(x.rechunk((24, 20), method="tasks"))[0],
    "smoothed": lambda x: x.map_overlap(lambda part: part + np.roll(part, 1, 0), depth={0: 1}, boundary=0),
}


def read_in_a_task(client, matrix):
    """As a pass does, in several tiles."""
    block = Block("x", spans(matrix.shape[0], 16), [slice(0, matrix.shape[1])], {"x": matrix})
    graph = Graph()
    with open_executor(client) as executor:
        (read,) = executor.run(graph, [graph.add("read", lambda: load((block, None)))], tiny=False)
    return np.vstack([tile["x"] for tile in read.loaded.values()])


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_read_on_the_workers(light_cluster, kind):
    client = light_cluster(workers=2)
    array = KINDS[kind](da.from_array(VALUES, chunks=(2, 20)))
    np.testing.assert_allclose(read_in_a_task(client, opened(array).data), array.compute())


def test_work_that_all_blocks_need_is_done_once(light_cluster, tmp_path):
    def noted(block):
        with open(tmp_path / "calls", "a") as calls:
            calls.write(".")
        return block

    client = light_cluster()
    x = da.from_array(VALUES, chunks=(2, 20)).map_blocks(noted, meta=VALUES[:0])
    read_in_a_task(client, opened(x - x.mean(axis=0)).data)
    assert len((tmp_path / "calls").read_text()) == x.npartitions


def test_blocks_that_stand_alone_are_not_persisted(light_cluster):
    client = light_cluster()
    opened(da.log1p(abs(da.from_array(VALUES, chunks=(2, 20)))).T)
    assert not client.cluster.scheduler.n_tasks


def test_a_rechunk_between_workers_without_a_cluster_is_refused():
    with pytest.raises(gd.InputError, match="needs a current Dask client"):
        opened(da.from_array(VALUES, chunks=(2, 20)).rechunk((48, 2), method="p2p"))
