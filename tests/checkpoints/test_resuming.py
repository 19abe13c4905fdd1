import errno
import itertools
import os
import shutil

import pytest
import zarr

import gipca_dask as gd
from gipca_dask._io.stores.source_store import StoredMatrix

pytestmark = pytest.mark.filterwarnings("ignore::gipca_dask.ConvergenceWarning")


def runs_until_done(sources, **options):
    for runs in range(1, 100):
        try:
            return gd.fit(sources, **options, time_limit=0), runs
        except gd.Stopped:
            continue
    pytest.fail("the runs make no progress")


@pytest.mark.parametrize("ranks", [(2, 2), (None, None)])
@pytest.mark.slow
def test_the_shortest_time_limit_still_gets_there(tmp_path, study_sources, assert_same_fit, ranks):
    options = {"joint_rank": ranks[0], "individual_ranks": ranks[1], "max_iter": 6}
    model, runs = runs_until_done(study_sources, **options, checkpoint=tmp_path)
    assert runs > 3
    assert_same_fit(model, gd.fit(study_sources, **options))


@pytest.mark.slow
def test_a_checkpoint_on_s3(bucket, study_sources, assert_same_fit):
    url, storage = bucket
    options = {"joint_rank": 1, "individual_ranks": 1, "max_iter": 3}
    model, runs = runs_until_done(
        study_sources, **options, checkpoint=f"{url}/state", storage_options=storage
    )
    assert runs > 3
    assert_same_fit(model, gd.fit(study_sources, **options))
    files = pytest.importorskip("s3fs").S3FileSystem(**storage)
    assert not any(
        b"made-up" in content for content in files.cat(url, recursive=True, on_error="omit").values()
    )


def test_a_damaged_checkpoint_falls_back(
    tmp_path, study_sources, fit_options, uninterrupted, assert_same_fit
):
    gd.fit(study_sources, **fit_options, checkpoint=tmp_path)
    for slot in ("result", "ascent"):
        os.truncate(max(tmp_path.glob(f"{slot}.*")), 100)
    with pytest.warns(gd.GipcaWarning, match="damaged"):
        assert_same_fit(gd.fit(study_sources, **fit_options, checkpoint=tmp_path), uninterrupted)


def test_other_options_and_one_changed_value_are_refused(tmp_path, study, study_sources, fit_options):
    state = tmp_path / "state"
    with pytest.raises(gd.Stopped):
        gd.fit(study_sources, **fit_options, checkpoint=state, time_limit=0)
    with pytest.raises(gd.InputError, match="seed was 0 and is now 1"):
        gd.fit(study_sources, **fit_options, seed=1, checkpoint=state)

    moved = shutil.copytree(study / "data.zarr" / "poisson", tmp_path / "moved.zarr")
    with pytest.raises(gd.Stopped):
        gd.fit(
            study_sources | {"poisson": gd.Source(moved, "poisson")},
            **fit_options,
            checkpoint=state,
            time_limit=0,
        )
    zarr.open_array(moved / "values", mode="r+")[5, 5] += 1
    with pytest.raises(gd.InputError, match="other data.*poisson"):
        gd.fit(study_sources | {"poisson": gd.Source(moved, "poisson")}, **fit_options, checkpoint=state)


def test_bad_data_is_reported_and_does_not_spoil_the_checkpoint(tmp_path, study, study_sources):
    as_counts = {"gaussian": gd.Source(study / "data.zarr" / "gaussian", "poisson")}
    with pytest.raises(gd.InputError, match="negative"):
        gd.fit(study_sources | as_counts, 1, 1, checkpoint=tmp_path)
    assert gd.fit(study_sources, 1, 1, checkpoint=tmp_path).joint_rank == 1


def failing_reads(monkeypatch, fails):
    read, calls = StoredMatrix.read, itertools.count()

    def flaky(self, rows, columns):
        if fails(next(calls)):
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return read(self, rows, columns)

    monkeypatch.setattr(StoredMatrix, "read", flaky)
    return calls


def test_a_passing_read_error_is_retried(
    monkeypatch, study_sources, fit_options, uninterrupted, assert_same_fit
):
    calls = failing_reads(monkeypatch, lambda call: call < 2)
    assert_same_fit(gd.fit(study_sources, **fit_options), uninterrupted)
    assert next(calls) > 2


def test_a_lasting_read_error_leaves_the_checkpoint(gipca, monkeypatch, fit_command):
    job = [*fit_command, "--checkpoint", "state", "--out", "model.zarr"]
    gipca(*job, "--time-limit", "0", status=75)
    with monkeypatch.context() as patch:
        failing_reads(patch, lambda _: True)
        patch.setenv("GIPCA_STORAGE_PATIENCE", "0")
        assert "Input/output error" in gipca(*job, status=1).err.splitlines()[-1]
    assert "Resuming" in gipca(*job).err
