"""Whatever happens to the cache of compiled code, a kernel runs, and is cached again."""

import numba
import pytest

from gipca_dask._kernels.elementary import compiled


def doubled(value):
    return 2 * value


def loaded_from_cache(value=3):
    kernel = compiled(doubled)
    assert kernel(value) == 2 * value
    return bool(kernel.stats.cache_hits)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert not loaded_from_cache()
    assert loaded_from_cache()
    return tmp_path


def emptied(content):
    return b""


def with_a_hole(content):
    middle = len(content) // 2
    return content[:middle] + b"\xff" * 64 + content[middle + 64 :]


@pytest.mark.parametrize("damage", [emptied, with_a_hole])
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_file_heals(cache, pattern, damage):
    (file,) = cache.rglob(pattern)
    file.write_bytes(damage(file.read_bytes()))
    assert not loaded_from_cache()
    assert loaded_from_cache()


def test_code_for_another_signature_is_not_run(cache):
    assert not loaded_from_cache(0.25)
    for_integers, for_floats = sorted(cache.rglob("*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())
    assert not loaded_from_cache(0.25)


def test_a_cache_that_cannot_be_written_is_no_error(cache):
    (index,) = cache.rglob("*.nbi")
    index.unlink()
    index.mkdir()
    assert not loaded_from_cache()
