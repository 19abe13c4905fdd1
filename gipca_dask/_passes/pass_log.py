"""The results of passes, kept in a checkpoint for the stages that have no state of their own to record.

A resumed run goes through such a stage again, and is handed each pass's result in place of reading the data.
That is sound because the work is deterministic. Each result still carries a sample of its pass's arguments,
and from the first that differs by more than rounding, the passes are run.
"""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from gipca_dask._checkpoints.journal import Journal, Record
from gipca_dask._kernels.glm import Sums
from gipca_dask._version import __version__

_SLOTS = "passes"
_LEAST_ENTRIES = 1_000_000  # fewer are read again sooner than a record is written
# A record is due after this many passes over all of a source's rows, or once it is this large.
_PASSES, _BYTES = 3, 64_000_000
_SAMPLED = 200  # values of each argument
_ROUNDING = 1e-4

Results = list[dict[int, Sums]]


class Pass(NamedTuple):
    kernels: str
    arguments: list[np.ndarray]
    share: float  # of the rows that it reads


class PassLog:
    """It does nothing outside a `stage`, or without a journal."""

    def __init__(self, journal: Journal | None = None, entries: int = 0) -> None:
        self._journal = journal if entries >= _LEAST_ENTRIES else None
        self._stage: _Stage | None = None

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self._stage = _Stage(self._journal, f"{_SLOTS}-{name}-") if self._journal else None
        try:
            yield
            if self._stage:
                self._stage.save()
        finally:
            self._stage = None

    def forget(self, name: str = "") -> None:
        """The stage, or all of them, once a later record has made them needless."""
        self._stage = None
        if self._journal:
            self._journal.forget(f"{_SLOTS}-{name}-" if name else _SLOTS)

    def result(self, described: Callable[[], Pass], run: Callable[[], Results]) -> Results:
        return run() if self._stage is None else self._stage.result(described(), run)


class _Stage:
    def __init__(self, journal: Journal, prefix: str) -> None:
        self._journal, self._prefix = journal, prefix
        self._records = 0  # that lie behind
        self._recalled: deque[Record] = deque()
        self._replaying = True
        self._unsaved: list[Record] = []
        self._work = 0.0

    def result(self, this: Pass, run: Callable[[], Results]) -> Results:
        if self._replaying and not self._recalled:
            self._recall()
        marks = _marks(this)
        if self._replaying and self._recalled and _agree(self._recalled[0], marks):
            entry = self._recalled.popleft()
            if self._recalled:  # should the next one differ, the record is written anew
                self._unsaved.append({name: values.copy("K") for name, values in entry.items()})
            else:
                self._records, self._unsaved = self._records + 1, []
            return _results(entry)
        self._replaying, results = False, run()
        self._recalled.clear()
        self._unsaved.append(marks | _entry(results))
        self._work += this.share
        size = sum(values.nbytes for entry in self._unsaved for values in entry.values())
        if self._work >= _PASSES or size >= _BYTES:
            self.save()
        return results

    def save(self) -> None:
        if self._work:
            record = {f"pass{n}_{k}": v for n, entry in enumerate(self._unsaved) for k, v in entry.items()}
            slot, self._records = f"{self._prefix}{self._records}", self._records + 1
            self._unsaved, self._work = [], 0.0
            self._journal.record(slot, record)

    def _recall(self) -> None:
        entries: dict[str, Record] = {}
        for key, values in (self._journal.recall(f"{self._prefix}{self._records}") or {}).items():
            number, name = key.split("_", 1)
            entries.setdefault(number, {})[name] = values
        self._recalled.extend(entries.values())


def _marks(this: Pass) -> Record:
    samples = np.zeros((len(this.arguments), _SAMPLED))
    for row, values in zip(samples, this.arguments, strict=True):
        if values.size:
            row[:] = values.flat[(np.arange(_SAMPLED) * 0.6180339887 % 1 * values.size).astype(int)]
    shapes = [values.shape for values in this.arguments]
    return {"kernels": np.array(f"{__version__} {this.kernels} {shapes}"), "samples": samples}


def _agree(entry: Record, marks: Record) -> bool:
    if entry["kernels"] != marks["kernels"]:
        return False
    gaps, sizes = (
        np.abs(values).max(axis=1) for values in (entry["samples"] - marks["samples"], marks["samples"])
    )
    return bool(np.all(gaps <= _ROUNDING * sizes))


def _entry(results: Results) -> Record:
    """Copies, since callers work on their results in place."""
    return {
        f"sums_{side}_{source}_{name}": values.copy("K")
        for side, by_source in enumerate(results)
        for source, sums in by_source.items()
        for name, values in sums.items()
    }


def _results(entry: Record) -> Results:
    sides: dict[str, dict[int, Sums]] = {}
    for key, values in entry.items():
        if key.startswith("sums_"):
            _, side, source, name = key.split("_", 3)
            sides.setdefault(side, {}).setdefault(int(source), {})[name] = values
    return list(sides.values())
