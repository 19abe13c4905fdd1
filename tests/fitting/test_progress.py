import io
import logging
import sys
import types

import pytest

import gipca_dask as gd
from gipca_dask import _progress

pytestmark = pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning")


class Terminal(io.StringIO):
    def isatty(self):
        return True


def shown(monkeypatch, stream, patience=0.0):
    monkeypatch.setattr(_progress, "_PATIENCE_SECONDS", patience)
    monkeypatch.setattr(sys, "stderr", stream)
    gd.fit(gd.simulate(2).sources, 2, 2, tol=0, max_iter=25)
    return stream.getvalue()


def test_a_terminal_gets_a_bar_with_the_time_left(monkeypatch):
    text = shown(monkeypatch, Terminal())
    assert "sweeps" in text and "/25" in text and "left]" in text and not _progress.is_shown()


def test_a_notebook_gets_one_too(monkeypatch):
    import tqdm.auto  # noqa: F401  It looks for a real notebook once, on its import.

    shell = types.SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    assert "left]" in shown(monkeypatch, io.StringIO())


def test_logs_short_work_and_quiet_runs_get_none(monkeypatch, caplog):
    assert shown(monkeypatch, io.StringIO()) == ""
    assert "sweeps" not in shown(monkeypatch, Terminal(), patience=3600)
    with caplog.at_level(logging.WARNING, "gipca_dask"):
        assert shown(monkeypatch, Terminal()) == ""


def test_a_conversion_gets_one(monkeypatch, tmp_path):
    monkeypatch.setattr(_progress, "_PATIENCE_SECONDS", 0.0)
    monkeypatch.setattr(sys, "stderr", Terminal())
    gd.convert(gd.simulate(2).sources["poisson"], tmp_path / "counts.zarr")
    assert "Writing" in sys.stderr.getvalue() and "left]" in sys.stderr.getvalue()
    assert not _progress.is_shown()
