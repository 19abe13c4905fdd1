"""Whatever happens to the cache of compiled code, a kernel runs, and is cached again."""

import importlib
import sys

import numba
import pytest

from gipca_dask._kernels.cache import _sources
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


RELEASE = {
    "__init__": "",
    "constant": "FACTOR = 2",
    "inner": "import numba\nfrom released.constant import FACTOR\nscaled = numba.njit(lambda x: FACTOR * x)",
    "outer": (
        "from gipca_dask._kernels.elementary import compiled\nfrom released import inner\n"
        "@compiled\ndef kernel(x):\n    return inner.scaled(x) + 1"
    ),
    "unrelated": "OTHER = 1",
}


def test_a_kernel_is_compiled_again_only_when_a_module_that_it_inlines_changes(cache, monkeypatch):
    monkeypatch.syspath_prepend(cache)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (cache / "released").mkdir()

    def after_installing(**changes):
        for name, text in (RELEASE | changes).items():
            (cache / "released" / f"{name}.py").write_text(text)
        importlib.invalidate_caches()
        _sources.cache_clear()
        kernel = importlib.import_module("released.outer").kernel
        result = kernel(10), bool(kernel.stats.cache_hits)
        for name in [name for name in sys.modules if name.startswith("released")]:
            del sys.modules[name]
        return result

    assert after_installing() == (21, False)
    assert after_installing(unrelated="OTHER = 22") == (21, True)
    assert after_installing(inner=RELEASE["inner"].replace("* x", "* x * x")) == (201, False)
    assert after_installing() == (21, False)
    assert after_installing(constant="FACTOR = 30") == (301, False)
