import errno
import json
import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from gipca_dask import GipcaWarning, InputError, Stopped
from gipca_dask._checkpoints.checkpoint import open_checkpoint
from gipca_dask._checkpoints.written_outputs import OutputLedger

OPTIONS = {"joint_rank": 2, "shape of rna": [3, 4]}


def state(sweep):
    return {"sweep": np.array(sweep), "scores": np.full((3, 2), sweep / 2), "stage": np.array("γ")}


def run_sweeps(folder, sweeps):
    with open_checkpoint(folder, OPTIONS) as journal:
        journal.confirm({"checksum of rna": "abc"})
        for sweep in sweeps:
            journal.record("ascent", state(sweep))


def last_sweep(folder):
    with open_checkpoint(folder, OPTIONS) as journal:
        return journal.recall("ascent")["sweep"]


def records(folder):
    return sorted(folder.glob("ascent.*.npz"))


def test_the_newest_record_comes_back_and_two_are_kept(tmp_path):
    run_sweeps(tmp_path, range(5))
    assert len(records(tmp_path)) == 2
    with open_checkpoint(tmp_path, OPTIONS) as journal:
        np.testing.assert_equal(journal.recall("ascent"), state(4))
        assert journal.recall("result") is None


def test_version_1_is_still_read(tmp_path):
    folder = shutil.copytree(
        Path(__file__).parents[1] / "released" / "checkpoint-v1", tmp_path / "checkpoint"
    )
    with open_checkpoint(folder, OPTIONS) as journal:
        journal.confirm({"checksum of rna": "abc"})
        np.testing.assert_equal(journal.recall("ascent"), state(1))


def test_a_newer_version_is_refused(tmp_path):
    (tmp_path / "gipca-checkpoint.json").write_text(json.dumps({"format_version": 4}))
    with pytest.raises(InputError, match="format version 4"):
        last_sweep(tmp_path)


@pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning")
def test_no_damage_is_read_as_state(tmp_path):
    run_sweeps(tmp_path, [1, 2])
    newest = records(tmp_path)[-1]
    whole = newest.read_bytes()
    for position in range(0, len(whole), 5):
        flipped = whole[:position] + bytes([whole[position] ^ 0xFF]) + whole[position + 1 :]
        for content in (flipped, whole[:position]):
            newest.write_bytes(content)
            with open_checkpoint(tmp_path, OPTIONS) as journal:
                recalled = journal.recall("ascent")
            np.testing.assert_equal(recalled, state(2 if recalled["sweep"] == 2 else 1))


def test_the_fallback_outlives_a_damaged_record(tmp_path):
    run_sweeps(tmp_path, [1, 2])
    records(tmp_path)[-1].write_bytes(b"")
    with open_checkpoint(tmp_path, OPTIONS) as journal:
        with pytest.warns(GipcaWarning, match="damaged"):
            assert journal.recall("ascent")["sweep"] == 1
        journal.record("ascent", state(2))
    assert [np.load(path)["sweep"] for path in records(tmp_path)] == [1, 2]


def test_other_options_or_data_are_refused_and_leave_the_live_run_alone(tmp_path):
    with open_checkpoint(tmp_path, OPTIONS) as live:
        live.confirm({"checksum of rna": "abc"})
        live.record("ascent", state(1))
        live.recall("ascent")
        with (
            pytest.raises(InputError, match="joint_rank was 2 and is now 3. Give"),
            open_checkpoint(tmp_path, OPTIONS | {"joint_rank": 3}),
        ):
            pass
        with (
            pytest.raises(InputError, match='checksum of rna was "abc" and is now "xyz"'),
            open_checkpoint(tmp_path, OPTIONS) as other,
        ):
            other.confirm({"checksum of rna": "xyz"})
        live.record("ascent", state(2))
    assert last_sweep(tmp_path) == 2


def test_the_newer_of_two_live_runs_wins(tmp_path):
    with pytest.raises(InputError, match="newer run"), open_checkpoint(tmp_path, OPTIONS) as older:
        older.confirm({"checksum of rna": "abc"})
        run_sweeps(tmp_path, [7])
        older.record("ascent", state(1))
    assert last_sweep(tmp_path) == 7


def test_an_error_before_any_record_is_seen_and_binds_no_one(tmp_path):
    with pytest.raises(InputError, match="negative"), open_checkpoint(tmp_path, {"shape": 1}) as journal:
        journal.confirm({"checksum of rna": "bad"})
        raise InputError("a negative count")
    run_sweeps(tmp_path, [1])


def test_an_unrelated_folder_is_refused(tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    for location in (tmp_path, tmp_path / "thesis.tex"):
        with pytest.raises(InputError, match="not a checkpoint"):
            run_sweeps(location, [1])
    assert os.listdir(tmp_path) == ["thesis.tex"]


def test_a_full_disk_leaves_the_last_record(tmp_path, monkeypatch):
    def fill_up(_descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with pytest.raises(OSError, match="No space left.*intact"), open_checkpoint(tmp_path, OPTIONS) as journal:
        journal.record("ascent", state(1))
        journal.recall("ascent")
        monkeypatch.setattr(os, "fsync", fill_up)
        journal.record("ascent", state(2))
    assert last_sweep(tmp_path) == 1
    assert not list(tmp_path.glob("*.partial"))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_saves_and_stops(tmp_path, number):
    before = signal.getsignal(number)
    with pytest.raises(Stopped, match=number.name), open_checkpoint(tmp_path, OPTIONS) as journal:
        signal.raise_signal(number)
        journal.record("ascent", state(1))
        journal.record("ascent", state(2))
    assert last_sweep(tmp_path) == 1
    assert signal.getsignal(number) == before


def test_workers_lost_to_the_same_signal_are_a_stop(tmp_path):
    with pytest.raises(Stopped), open_checkpoint(tmp_path, OPTIONS):
        signal.raise_signal(signal.SIGTERM)
        raise ConnectionError("the scheduler has gone")


def test_the_time_limit_waits_for_progress(tmp_path):
    with (
        pytest.raises(Stopped, match="time limit"),
        open_checkpoint(tmp_path, OPTIONS, time_limit=0) as journal,
    ):
        journal.poll()
        journal.record("ascent", state(1))
        journal.record("ascent", state(2))
    assert last_sweep(tmp_path) == 1


@pytest.mark.parametrize(
    ("use_folder", "limit"), [(False, 60), (True, -1), (True, float("nan")), (True, "1h")]
)
def test_a_useless_time_limit_is_refused(tmp_path, use_folder, limit):
    location = tmp_path if use_folder else None
    with pytest.raises(InputError, match="time limit"), open_checkpoint(location, OPTIONS, time_limit=limit):
        pass


def test_it_works_outside_the_main_thread(tmp_path):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(run_sweeps, tmp_path, [1]).result()
    assert last_sweep(tmp_path) == 1


def test_an_output_is_known_even_if_the_kill_came_before_its_note(tmp_path):
    def write_and_die():
        (tmp_path / "scores.csv").write_text("scores")
        raise SystemExit

    run_sweeps(tmp_path / "state", [1])
    with pytest.raises(SystemExit):
        OutputLedger(tmp_path / "state").write_once(tmp_path / "scores.csv", "scores", "fit", write_and_die)
    assert OutputLedger(tmp_path / "state").wrote(tmp_path / "scores.csv", "scores") == "fit"
    assert OutputLedger(tmp_path / "state").wrote(tmp_path / "scores.csv", "intervals") is None
