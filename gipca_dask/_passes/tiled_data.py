"""The sources as the solver sees them: something to run passes over.

A pass maps a kernel over the blocks, adds the results of each band of rows or columns in a tree, and
finishes each band on a worker. Every source is read in its own stored order, whatever its chunks.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from gipca_dask._errors import about
from gipca_dask._io.locations import Place
from gipca_dask._io.matrices.matrix import Matrix
from gipca_dask._kernels.cells import BatchOffsets
from gipca_dask._kernels.families import Family
from gipca_dask._kernels.glm import Sums
from gipca_dask._passes.blocks import BlockCells, Mask, Selection
from gipca_dask._passes.executor import Executor, Graph
from gipca_dask._passes.grid import TINY, Grid, even_slices, plan_grids
from gipca_dask._passes.keeping import keep_tiles, single_precision_copies
from gipca_dask._passes.pass_log import Pass, PassLog, Results
from gipca_dask._passes.reading import Block, bytes_per_entry, load
from gipca_dask._passes.visibility import places_of

_FAN_IN = 8
_SHORTEST_BAND = 2000  # samples to solve in a task, which a subsample's thin blocks would not give


@dataclass(frozen=True)
class StoredSource:
    name: str
    family: Family
    data: Matrix
    positions: np.ndarray  # each stored row's sample
    trials: np.ndarray | Matrix | None  # an array has one value per stored row
    offset: np.ndarray | Matrix | None
    batches: np.ndarray | None = None  # every sample's batch, numbered from 0, even if it lacks the source

    @property
    def matrices(self) -> dict[str, Matrix]:
        roles = {"x": self.data, "trials": self.trials, "offset": self.offset}
        return {role: matrix for role, matrix in roles.items() if isinstance(matrix, Matrix)}

    @cached_property
    def places(self) -> set[Place]:
        return places_of(self.matrices.values())

    @property
    def remote(self) -> bool:
        return any(not place.is_local for place in self.places)


@dataclass(frozen=True)
class Job:
    """A function and its keywords. Each task gets only its own part of `by_row` and `by_column`."""

    function: Callable[..., Any]
    by_row: Mapping[str, np.ndarray] = field(default_factory=dict)
    by_column: Mapping[str, np.ndarray] = field(default_factory=dict)
    whole: Mapping[str, Any] = field(default_factory=dict)

    def parts(self, row_bands: list[slice], column_bands: list[slice]) -> list[list["Job"]]:
        """For each block. A band's blocks share its arrays, so a graph is sent and held with one copy."""
        down, across = (
            [{name: values[band] for name, values in arrays.items()} for band in bands]
            for arrays, bands in ((self.by_row, row_bands), (self.by_column, column_bands))
        )
        return [[Job(self.function, whole=a | b | dict(self.whole)) for b in across] for a in down]

    def part(self, rows: slice, columns: slice) -> "Job":
        return self.parts([rows], [columns])[0][0]


@dataclass(frozen=True)
class SourceView:
    """The rows of a source that are in use. Arrays `by_row` follow `rows`."""

    stored: StoredSource
    grid: Grid
    blocks: dict[tuple[int, int], Any]  # a Block, or the executor's reference to one
    rows: np.ndarray  # stored rows, ascending
    samples: np.ndarray  # their samples
    held_rows: np.ndarray  # the stored rows that the blocks hold
    mask: Mask | None = None
    dtype: np.dtype = np.dtype(np.float64)  # of the elementwise work and the products
    complete: bool = False  # known to have every entry of these rows
    batch_effects: np.ndarray | None = None  # batch, feature: every pass adds them to θ
    copies: np.ndarray | None = None  # for each feature, how many of the features say the same
    stored_weights: np.ndarray | None = None  # for each stored row of a Gaussian source: 1 / its noise
    sparse: bool = False  # known to suit the sparse kernels, however its tiles are stored or kept
    # For the rows and the features: uniform keys, and how many stand in for all in the sums over zeros.
    stand_ins: list[tuple[np.ndarray, int]] | None = None
    single_blocks: dict[tuple[int, int], Any] | None = None  # `blocks`, for the passes in single precision

    @property
    def row_weights(self) -> np.ndarray | None:
        return None if self.stored_weights is None else self.stored_weights[self.rows]

    @property
    def family(self) -> Family:
        return self.stored.family

    @property
    def features(self) -> int:
        return self.stored.data.shape[1]

    @cached_property
    def batches(self) -> np.ndarray:
        """Each row's batch."""
        assert self.stored.batches is not None
        return self.stored.batches[self.stored.positions[self.rows]].astype(np.int32)

    @property
    def batch_count(self) -> int:
        return 0 if self.stored.batches is None else int(self.stored.batches.max()) + 1

    @cached_property
    def row_bands(self) -> dict[int, slice]:
        """The part of `rows` in each of the grid's bands that has any."""
        edges = np.searchsorted(self.rows, [0, *(band.stop for band in self.grid.row_bands)]).tolist()
        return {i: slice(a, b) for i, (a, b) in enumerate(zip(edges, edges[1:], strict=False)) if b > a}

    def selection(self, down: int) -> Selection:
        band = self.row_bands[down]
        rows = self.rows[band]
        trials, offset = (
            values[rows] if isinstance(values, np.ndarray) else None
            for values in (self.stored.trials, self.stored.offset)
        )
        mask = self.mask and replace(self.mask, row_keys=self.mask.row_keys[band])
        first = np.searchsorted(self.held_rows, self.grid.row_bands[down].start)
        held = (np.searchsorted(self.held_rows, rows) - first).astype(np.int32)
        batches = None if self.batch_effects is None else BatchOffsets(self.batches[band], self.batch_effects)
        plain = self.complete and not mask and self.stored.offset is None and not batches
        return Selection(held, trials, offset, mask, plain, batches, self.sparse)


@dataclass(frozen=True)
class TiledData:
    executor: Executor
    sources: list[SourceView]
    samples: int
    spare_cache: int  # bytes left for subsamples; negative when the tiles are all held already
    log: PassLog = field(default_factory=PassLog)

    @classmethod
    def open(
        cls, stored: list[StoredSource], samples: int, executor: Executor, coefficients: int
    ) -> "TiledData":
        plan = plan_grids(
            [list(source.matrices.values()) for source in stored], executor.resources, coefficients
        )
        views = []
        for source, grid in zip(stored, plan.grids, strict=True):
            with about(f"source {source.name!r}"):
                executor.check_visible(source.places)
            rows = np.arange(len(source.positions))
            views.append(SourceView(source, grid, _blocks(source, grid), rows, source.positions, rows))
        return cls(executor, views, samples, keep_tiles(executor, plan, [view.blocks for view in views]))

    def with_sources(self, sources: list[SourceView]) -> "TiledData":
        return replace(self, sources=sources)

    def with_single_precision_tiles(self) -> "TiledData":
        wanted = [k for k, view in enumerate(self.sources) if view.dtype == np.float32]
        copies = single_precision_copies(self.executor, [view.blocks for view in self.sources], wanted)
        return self.with_sources(
            [replace(v, single_blocks=copies.get(k)) for k, v in enumerate(self.sources)]
        )

    def with_batch_effects(self, source: int, effects: np.ndarray | None) -> "TiledData":
        """Rounded to the source's precision, since the bits beyond depend on the workers."""
        views = list(self.sources)
        rounded = None if effects is None else effects.astype(views[source].dtype)
        views[source] = replace(views[source], batch_effects=rounded)
        return self.with_sources(views)

    def hiding(self, low: float, high: float, row_keys: np.ndarray, seed: int) -> "TiledData":
        """Without a random share of the entries: those whose uniform draw lies between `low` and `high`."""
        random = np.random.default_rng(seed)
        return self.with_sources(
            [
                replace(view, mask=Mask(row_keys[view.samples], random.random(view.features), low, high))
                for view in self.sources
            ]
        )

    def subset(self, samples: np.ndarray) -> "TiledData":
        """Only these samples, ascending, numbered afresh. Their rows are held in memory if they fit."""
        if len(samples) == self.samples:
            return self
        numbers = np.full(self.samples, -1)
        numbers[samples] = np.arange(len(samples))
        views, spare = [], self.spare_cache
        for view in self.sources:
            kept = numbers[view.samples] >= 0
            view = replace(view, rows=view.rows[kept], samples=numbers[view.samples[kept]])
            matrices = view.stored.matrices.values()
            size = len(view.rows) * view.features * bytes_per_entry(matrices)
            if size <= spare and not any(matrix.in_memory for matrix in matrices):
                view, spare = self._compacted(view), spare - int(size)
            views.append(view)
        return replace(self, sources=views, samples=len(samples), spare_cache=-1)

    def _compacted(self, view: SourceView) -> SourceView:
        places = [place for place in view.blocks if place[0] in view.row_bands]
        requests = [(view.blocks[place], view.selection(place[0]).rows) for place in places]
        kept = self.executor.keep(load, requests, [len(rows) for _, rows in requests])
        blocks = dict(zip(places, kept, strict=True))
        return replace(view, blocks=blocks, single_blocks=None, held_rows=view.rows)

    def by_feature(self, jobs: Mapping[int, Job], finish: Mapping[int, Job] | None = None) -> dict[int, Sums]:
        """For each source with a job, its sums over the samples. `finish` runs on each band's sums."""
        return self._reduce(jobs, (1,), finish or {})[0]

    def by_row(self, jobs: Mapping[int, Job], finish: Mapping[int, Job] | None = None) -> dict[int, Sums]:
        """For each source with a job, its sums over the features."""
        return self._reduce(jobs, (0,), finish or {})[0]

    def both_ways(self, jobs: Mapping[int, Job]) -> list[dict[int, Sums]]:
        """For kernels that return their sums by row and by column."""
        return self._reduce(jobs, (0, 1), {})

    def by_sample(self, jobs: Mapping[int, Job], finish: Job) -> Sums:
        """`finish` gets a band of samples' sums from all the sources; its `by_row` follows the samples."""
        return self._logged(jobs, {0: finish}, lambda: [{0: self._by_sample(jobs, finish)}])[0][0]

    def _logged(
        self, jobs: Mapping[int, Job], finish: Mapping[int, Job], run: Callable[[], Results]
    ) -> Results:
        def described() -> Pass:
            every, views = [*jobs.values(), *finish.values()], [self.sources[k] for k in jobs]
            arguments = [
                values for job in every for values in (*job.by_row.values(), *job.by_column.values())
            ]
            return Pass(
                f"{[job.function.__name__ for job in every]} {[view.stored.name for view in views]}",
                arguments + [view.rows for view in views],
                max(len(view.rows) / len(view.stored.positions) for view in views),
            )

        return self.log.result(described, run) if jobs else run()

    def _by_sample(self, jobs: Mapping[int, Job], finish: Job) -> Sums:
        graph = Graph()
        most = min(max(len(self.sources[k].row_bands) for k in jobs), self.samples // _SHORTEST_BAND)
        bands = even_slices(self.samples, max(most, 1 if self._tiny else self.executor.resources.threads))
        starts = np.array([band.start for band in bands])
        inputs: list[list[tuple[int, np.ndarray, np.ndarray, Any]]] = [[] for _ in bands]
        for k, job in jobs.items():
            view = self.sources[k]
            for down, parts in _group(list(self._tasks(graph, view, job)), axis=0).items():
                # Each band that needs these sums would fetch all their parts, so add many first.
                totals = parts if len(parts) <= 2 else _add_in_tree(graph, parts, 1)
                samples = view.samples[view.row_bands[down]]
                homes = np.searchsorted(starts, samples, side="right") - 1
                for home in np.unique(homes):
                    rows = np.flatnonzero(homes == home).astype(np.int32)
                    places = (samples[rows] - starts[home]).astype(np.int32)
                    inputs[home] += [(k, places, rows, total) for total in totals]
        outputs = [
            graph.add(
                "solve",
                _finish_samples,
                finish.part(band, slice(0)),
                _Opaque((band.stop - band.start, [part[:3] for part in parts])),
                *(part[3] for part in parts),
            )
            for band, parts in zip(bands, inputs, strict=True)
        ]
        return _concatenate(self.executor.run(graph, outputs, tiny=self._tiny))

    @cached_property
    def _tiny(self) -> bool:
        return sum(len(view.rows) * view.features for view in self.sources) < TINY

    def _tasks(self, graph: Graph, view: SourceView, job: Job) -> Iterator[tuple[tuple[int, int], Any]]:
        bands, whole = view.grid.column_bands, view.batch_effects
        effects = [None if whole is None else np.ascontiguousarray(whole[:, b], view.dtype) for b in bands]
        blocks = view.single_blocks if view.single_blocks and view.dtype == np.float32 else view.blocks
        for down, parts in zip(view.row_bands, job.parts([*view.row_bands.values()], bands), strict=True):
            selection = view.selection(down)
            for across, (columns, part) in enumerate(zip(bands, parts, strict=True)):
                cut = (selection.of_columns(columns, effects[across]), view.family.of_columns(columns))
                arguments = (*cut, view.dtype, part)
                yield (down, across), graph.add(job.function.__name__, _run, blocks[down, across], *arguments)

    def _reduce(self, jobs: Mapping[int, Job], axes: tuple[int, ...], finish: Mapping[int, Job]) -> Results:
        return self._logged(jobs, finish, lambda: self._reduced(jobs, axes, finish))

    def _reduced(self, jobs: Mapping[int, Job], axes: tuple[int, ...], finish: Mapping[int, Job]) -> Results:
        graph, outputs, owners = Graph(), [], []
        for k, job in jobs.items():
            view = self.sources[k]
            tasks = list(self._tasks(graph, view, job))
            for side, axis in enumerate(axes):
                picked = tasks
                if len(axes) > 1:
                    picked = [(place, graph.add("pick", _pick, task, side)) for place, task in tasks]
                for index, parts in _group(picked, axis).items():
                    band = view.grid.column_bands[index] if axis else view.row_bands[index]
                    last = finish[k].part(band, band) if k in finish else None
                    outputs.append(graph.add("solve", _finish, last, *_add_in_tree(graph, parts, _FAN_IN)))
                    owners.append((side, k))
        results = self.executor.run(graph, outputs, tiny=self._tiny) if outputs else []
        bands: dict[tuple[int, int], list[Sums]] = {}
        for owner, result in zip(owners, results, strict=True):
            bands.setdefault(owner, []).append(result)
        return [{k: _concatenate(bands[side, k]) for k in jobs} for side in range(len(axes))]


@dataclass(frozen=True)
class _Opaque:
    """Keeps Dask from searching a container for keys."""

    value: Any


def _blocks(source: StoredSource, grid: Grid) -> dict[tuple[int, int], Any]:
    return {
        (down, across): Block(
            source.name,
            *grid.tiles(rows, columns),
            {role: matrix.window(rows, columns) for role, matrix in source.matrices.items()},
            remote=source.remote,
            entry_bytes=bytes_per_entry(source.matrices.values()),
            counts=not source.family.quadratic and len(source.matrices) == 1,
        )
        for down, rows in enumerate(grid.row_bands)
        for across, columns in enumerate(grid.column_bands)
    }


def _group(tasks: list[tuple[tuple[int, int], Any]], axis: int) -> dict[int, list[Any]]:
    groups: dict[int, list[Any]] = {}
    for place, task in tasks:
        groups.setdefault(place[axis], []).append(task)
    return groups


def _add_in_tree(graph: Graph, parts: list[Any], left: int) -> list[Any]:
    while len(parts) > left:
        parts = [graph.add("add", _add, *parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]
    return parts


def _run(block: Block, selection: Selection, family: Family, dtype: np.dtype, job: Job) -> Any:
    return job.function(BlockCells(block, selection, dtype), family, **job.whole)


def _pick(pair: tuple[Sums, Sums], side: int) -> Sums:
    return pair[side]


def _add(first: Sums, *others: Sums) -> Sums:
    return {name: sum((other[name] for other in others), values) for name, values in first.items()}


def _finish(job: Job | None, *parts: Sums) -> Sums:
    sums = _add(*parts)
    return sums if job is None else job.function(sums, **job.whole)


def _finish_samples(job: Job, layout: _Opaque, *totals: Sums) -> Sums:
    count, places = layout.value
    parts = []
    for (source, samples, rows), sums in zip(places, totals, strict=True):
        lookup = np.full(count, -1)
        lookup[samples] = rows
        parts.append((source, lookup, sums))
    return job.function(parts, **job.whole)


def _concatenate(bands: list[Sums]) -> Sums:
    return (
        bands[0] if len(bands) == 1 else {name: np.concatenate([b[name] for b in bands]) for name in bands[0]}
    )
