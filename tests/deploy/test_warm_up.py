"""After `gipca warm-up`, ordinary work compiles nothing."""

import subprocess
import sys

import pytest

PROGRAM = """
import gc

from numba.core.dispatcher import Dispatcher

import gipca_dask as gd
from gipca_dask._cli.main import main


def compiled():
    kernels = [found for found in gc.get_objects() if type(found) in Dispatcher.__subclasses__()]
    return {(kernel.__name__, str(types)) for kernel in kernels for types in kernel.signatures}


assert main(["warm-up", "--quiet"]) == 0
warm = compiled()
assert any("float32" in types for _, types in warm)
for samples, features in ((60, 20), (1000, 700)):
    sources = gd.simulate(4, samples=samples, features=features, missing=0.1).sources
    gd.fit(sources, 2, 2, max_iter=2).impute("poisson").compute()
assert compiled() == warm, compiled() - warm
"""


@pytest.mark.slow
def test_later_fits_need_no_other_kernel():
    finished = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, timeout=900)
    assert finished.returncode == 0, finished.stderr
