import errno
import itertools
import os
import shutil

import numpy as np
import pytest
import zarr

import gipca_dask as gd
from gipca_dask._io.stores.source_store import StoredMatrix
from gipca_dask._passes import pass_log
from gipca_dask._passes.tiled_data import TiledData
from gipca_dask._solver.own_fits import subsample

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


class Killed(BaseException):
    pass


class Reads:
    """The share of the rows that each pass of a fit really reads. It is killed before a chosen pass."""

    def __init__(self, monkeypatch):
        self.shares, self.fatal = [], None
        monkeypatch.setattr(pass_log, "_LEAST_ENTRIES", 0)
        monkeypatch.setattr(subsample, "LEAST_ROWS", 150)
        for name in ("_reduced", "_by_sample"):
            monkeypatch.setattr(TiledData, name, self._counted(getattr(TiledData, name)))
        random = np.random.default_rng(0)
        theta = random.normal(size=(600, 3)) @ random.normal(0, 0.4, (3, 40))
        counts = random.poisson(np.exp(theta) * random.gamma(5, 0.4, theta.shape))
        self.sources = {"x": gd.Source(counts, "negative_binomial", offset="library_size")}

    def _counted(self, run):
        def counted(data, jobs, *rest):
            if len(self.shares) == self.fatal:
                raise Killed
            self.shares.append(data.samples / 600 * bool(jobs))
            return run(data, jobs, *rest)

        return counted

    def fit(self, fatal=None, **options):
        self.shares, self.fatal = [], fatal
        return gd.fit(self.sources, **options)


@pytest.mark.parametrize("options", [{}, {"joint_rank": 0, "individual_ranks": 3}])
def test_a_kill_in_the_start_loses_a_few_passes(tmp_path, monkeypatch, options):
    reads = Reads(monkeypatch)
    expected, whole = reads.fit(**options), reads.shares
    assert min(filter(None, whole)) < 0.5  # the start has a subsample
    for fatal in (5, 11, 19, 27):
        with pytest.raises(Killed):
            reads.fit(fatal, checkpoint=tmp_path / str(fatal), **options)
        model = reads.fit(checkpoint=tmp_path / str(fatal), **options)
        assert sum(reads.shares) - sum(whole[fatal:]) <= 4  # the survey is always repeated
        np.testing.assert_allclose(model.embedding, expected.embedding, atol=1e-9)
        assert not list(tmp_path.glob(f"{fatal}/passes*"))


def test_recorded_passes_with_other_arguments_are_run_again(tmp_path, monkeypatch):
    reads = Reads(monkeypatch)
    expected, random = reads.fit(), np.random.default_rng
    with monkeypatch.context() as patch:  # as if another processor had turned the axes of the scree
        patch.setattr(np.random, "default_rng", lambda seed: random(99))
        with pytest.raises(Killed):
            reads.fit(14, checkpoint=tmp_path)
    assert list(tmp_path.glob("passes-start*"))
    np.testing.assert_allclose(reads.fit(checkpoint=tmp_path).embedding, expected.embedding, atol=1e-9)


def test_a_time_limit_shorter_than_the_start_gets_through_it(tmp_path, monkeypatch):
    reads = Reads(monkeypatch)
    expected = reads.fit()
    with pytest.raises(gd.Stopped):
        reads.fit(checkpoint=tmp_path, time_limit=0)
    assert sum(reads.shares) <= 4
    model, _ = runs_until_done(reads.sources, checkpoint=tmp_path)
    np.testing.assert_allclose(model.embedding, expected.embedding, atol=1e-9)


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
