import pytest


@pytest.fixture
def counts():
    from input_checks import count_table

    return count_table()


@pytest.fixture
def everything_is_large(monkeypatch, tmp_path):
    """Small inputs take the paths of large ones: spooled to disk, and stored in many chunks."""
    from gipca_dask._io import limits

    monkeypatch.setattr(limits, "IN_MEMORY_BYTES", 16)
    monkeypatch.setattr(limits, "CHUNK_ENTRIES", 64)
    monkeypatch.setattr(limits, "TILE_ENTRIES", 128)
    monkeypatch.setattr("gipca_dask._io.stores.copying._THINNEST_CHUNK", 3)
    monkeypatch.setattr("gipca_dask._io.text.tables._BLOCK_CHARACTERS", 200)
    monkeypatch.setattr("gipca_dask._io.readers.matrix_market._BLOCK_BYTES", 200)
    monkeypatch.setenv("GIPCA_SCRATCH", str(tmp_path / "scratch"))
    return tmp_path / "scratch"


@pytest.fixture(params=["small", "large"])
def any_size(request):
    if request.param == "large":
        request.getfixturevalue("everything_is_large")
