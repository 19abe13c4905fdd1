import os
import shutil

import pytest
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem

from gipca_dask import InputError
from gipca_dask._io.stores.model_store import read_model, write_model
from gipca_dask._io.stores.outputs import StoreDraft, check_output, writing_file


def model(version):
    return xr.DataTree(xr.Dataset({"scores": ("sample", [version] * 3), f"only_{version}": 1.0}))


def version_at(location, **options):
    """Which model stands there, whole; None if none loads."""
    try:
        tree = read_model(location, **options)
    except InputError:
        return None
    version = int(tree["scores"][0])
    assert tree.equals(model(version))
    return version


def states_while(monkeypatch, owner, operations, take_state, work):
    """The state before each operation on files: all that a kill could leave."""
    states, busy = [], []

    def watched(operation):
        def call(*arguments, **keywords):
            if not busy:
                busy.append(True)
                states.append(take_state(len(states)))
                busy.clear()
            return operation(*arguments, **keywords)

        return call

    with monkeypatch.context() as patch:
        for name in operations:
            patch.setattr(owner, name, watched(getattr(owner, name)))
        work()
    assert len(states) > 5
    return states


def check_state(folder, replacing):
    location = f"{folder}/model.zarr"
    found = version_at(location)
    if replacing and found is None:
        assert version_at(f"{location}.partial") == 2
    if found is None:
        with pytest.raises(FileNotFoundError):
            xr.open_datatree(location, engine="zarr")
    write_model(model(2), location, overwrite=replacing or found == 2)
    assert version_at(location) == 2


@pytest.mark.parametrize("replacing", [False, True])
@pytest.mark.slow
def test_a_kill_at_any_step_on_disk(tmp_path, monkeypatch, replacing):
    live = tmp_path / "live"
    live.mkdir()
    if replacing:
        write_model(model(1), live / "model.zarr")
    for folder in states_while(
        monkeypatch,
        os,
        ["rename", "replace", "unlink", "rmdir"],
        lambda step: shutil.copytree(live, tmp_path / str(step)),
        lambda: write_model(model(2), live / "model.zarr", overwrite=replacing),
    ):
        check_state(folder, replacing)
        assert os.listdir(folder) == ["model.zarr"]


@pytest.mark.parametrize("replacing", [False, True])
@pytest.mark.slow
def test_a_kill_at_any_step_without_renames(monkeypatch, replacing):
    files = {}
    monkeypatch.setattr(MemoryFileSystem, "store", files)
    location = "memory://bucket/model.zarr"
    if replacing:
        write_model(model(1), location)
    for state in states_while(
        monkeypatch,
        MemoryFileSystem,
        ["pipe_file", "rm_file", "cp_file"],
        lambda _: dict(files),
        lambda: write_model(model(2), location, overwrite=replacing),
    ):
        files.clear()
        files.update(state)
        check_state("memory://bucket", replacing)


@pytest.mark.slow
def test_a_model_and_a_file_on_s3(bucket):
    url, options = bucket
    write_model(model(1), f"{url}/model.zarr", storage_options=options)
    with pytest.raises(InputError, match="exists"):
        write_model(model(2), f"{url}/model.zarr", storage_options=options)
    write_model(model(2), f"{url}/model.zarr", overwrite=True, storage_options=options)
    assert version_at(f"{url}/model.zarr", storage_options=options) == 2

    with writing_file(f"{url}/a.html", storage_options=options) as draft:
        draft.write_text("page")
    with pytest.raises(InputError, match="exists"):
        check_output(f"{url}/a.html", single_file=True, storage_options=options)
    with pytest.raises(InputError, match="Cannot write"):
        check_output("s3://absent/model.zarr", storage_options=options)


def test_only_our_own_stores_are_replaced(tmp_path):
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis" / "draft.tex").write_text("years of work")
    xr.Dataset({"x": 1}).to_zarr(tmp_path / "theirs.zarr", consolidated=False)
    for name in ("thesis", "thesis/draft.tex", "theirs.zarr"):
        with pytest.raises(InputError, match="never replaced"):
            write_model(model(1), tmp_path / name, overwrite=True)


def test_inputs_are_never_replaced(tmp_path):
    write_model(model(1), tmp_path / "in.zarr")
    (tmp_path / "link.zarr").symlink_to("in.zarr")
    for name, given in [("link.zarr", "in.zarr"), ("in.zarr", "in.zarr/rna"), ("in.zarr/out", "in.zarr")]:
        with pytest.raises(InputError, match="damage the input"):
            check_output(tmp_path / name, overwrite=True, inputs=[tmp_path / given])


def test_an_unwritable_output_is_found_early(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Cannot write"):
        check_output(tmp_path / "file" / "model.zarr")
    check_output(tmp_path / "new" / "folder" / "model.zarr")
    assert os.listdir(tmp_path) == ["file"]


def test_a_folder_or_a_pipe_is_not_a_file(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path in (tmp_path, tmp_path / "pipe"):
        with pytest.raises(InputError, match="folder or a device"):
            check_output(path, single_file=True, overwrite=True)


def test_a_failed_file_leaves_the_old_one(tmp_path):
    (tmp_path / "a.html").write_text("old")
    with pytest.raises(ZeroDivisionError), writing_file(tmp_path / "a.html", overwrite=True) as draft:
        draft.write_text("half")
        raise ZeroDivisionError
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_the_older_of_two_writers_stops(tmp_path):
    older = StoreDraft(tmp_path / "model.zarr")
    write_model(model(2), tmp_path / "model.zarr")
    with pytest.raises(InputError, match="Another run"):
        older.publish(b"{}")
    assert version_at(tmp_path / "model.zarr") == 2
