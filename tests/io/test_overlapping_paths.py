"""The guard against overwriting an input, however the platform spells paths."""

from pathlib import PureWindowsPath

import pytest

from gipca_dask._io.locations import Place
from gipca_dask._io.stores import target
from gipca_dask._io.stores.target import Target


@pytest.mark.parametrize(
    ("outer", "inner", "holds"),
    [
        (r"C:\study\data.zarr", r"C:\study\data.zarr\rna", True),
        (r"C:\Study\Data.zarr", "c:/study/data.zarr/rna", True),
        (r"C:\study\data", r"C:\study\data.zarr", False),
        (r"C:\study", r"D:\study\rna", False),
    ],
)
def test_windows_paths(monkeypatch, outer, inner, holds):
    monkeypatch.setattr(target, "PurePath", PureWindowsPath)
    first, second = (Target(Place(path), Place(path).resolve()[0], path) for path in (outer, inner))
    assert first.holds(second) == holds


def test_one_file_under_two_names(tmp_path):
    (tmp_path / "input.csv").touch()
    (tmp_path / "output.csv").hardlink_to(tmp_path / "input.csv")
    assert Target.at(tmp_path / "output.csv").holds(Target.at(tmp_path / "input.csv"))
