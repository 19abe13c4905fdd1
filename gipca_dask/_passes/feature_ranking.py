"""How much each feature varies, found tile by tile: the first step of most omics analyses."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import dask
import numpy as np
from scipy import sparse
from scipy.special import xlogy

from gipca_dask._io.matrices.matrix import Matrix, dense
from gipca_dask._io.matrices.views import tiles
from gipca_dask._passes.executor import Executor, open_executor
from gipca_dask._passes.reading import read_tile
from gipca_dask._passes.visibility import places_of

if TYPE_CHECKING:
    from distributed import Client

_Companion = float | np.ndarray | Matrix | None
# The rows of a summary. All but the mean and the squares add up over tiles.
_COUNT, _MEAN, _SQUARES, _TOTAL, _EXPOSURE, _SATURATED = range(6)
_FAN_IN = 8


@dataclass(frozen=True)
class Ranked:
    data: Matrix
    family: str
    trials: _Companion
    offset: _Companion
    library_size: bool


def rank_features(source: Ranked, criterion: str, client: "Client | None", *, locally: bool) -> np.ndarray:
    """A score for each feature. Deviance is that of the source's own family about the feature's mean."""
    locally = locally or (source.data.in_memory and client is None)
    counts = source.family in ("poisson", "negative_binomial")
    offset = source.offset if counts and criterion == "deviance" else None
    with open_executor(client, locally=locally) as executor, np.errstate(all="ignore"):
        parts = (source.data, source.trials, offset)
        executor.check_visible(places_of(part for part in parts if isinstance(part, Matrix)))
        if source.library_size and criterion == "deviance":
            offset = np.log(
                _reduce(source.data, 0, lambda *tile: _task(_row_totals, source.data, *tile), sum, executor)
            )

        def summarise(rows: slice, columns: slice) -> Any:
            if counts:
                return _task(_summarise_counts, source.data, rows, columns, offset)
            return _task(_summarise_dense, source.data, rows, columns, source.trials)

        summary = _reduce(source.data, 1, summarise, _merge, executor)
        scores = _scores(summary, criterion, counts, source.trials is not None)
    # A feature with an impossible value is kept, so that the fit reports it.
    return np.where(summary[_COUNT] < 2, -np.inf, np.where(np.isfinite(scores), scores, np.inf))


def _scores(summary: np.ndarray, criterion: str, counts: bool, binomial: bool) -> np.ndarray:
    count, mean, squares, total, exposure, saturated = summary
    variance = squares / (count - 1)
    if criterion == "variance_over_mean":
        return np.where(variance == 0, 0.0, variance / np.maximum(np.abs(mean), 1e-100))
    if criterion == "variance" or not (counts or binomial):
        return variance
    rate = np.where(total == 0, 0.0, total / exposure)
    null = xlogy(total, rate) + (xlogy(exposure - total, 1 - rate) if binomial else 0)
    return 2 * (saturated - null)


class _Tile:
    """Dask would search a tuple or a dataclass for tasks, and does not look inside this."""

    def __init__(self, work: Callable[..., np.ndarray], *parts: Any) -> None:
        self.work, self.parts = work, parts

    def run(self) -> np.ndarray:
        everything = slice(None)
        tiles = [
            read_tile(part, everything, everything, "the source") if isinstance(part, Matrix) else part
            for part in self.parts
        ]
        with np.errstate(all="ignore"):
            return self.work(*tiles)


def _task(
    work: Callable[..., np.ndarray], data: Matrix, rows: slice, columns: slice, *companions: _Companion
) -> Any:
    def cut(part: _Companion) -> _Companion:
        if isinstance(part, Matrix):
            return part.window(rows, columns)
        return part[rows, None] if isinstance(part, np.ndarray) else part

    return dask.delayed(_Tile.run, pure=False)(_Tile(work, cut(data), *map(cut, companions)))


def _reduce(
    data: Matrix,
    axis: int,
    task: Callable[[slice, slice], Any],
    merge: Callable[..., Any],
    executor: Executor,
) -> np.ndarray:
    """Merge the results of the tiles that share their rows (axis 0) or their columns (axis 1)."""
    strips: dict[int, list[Any]] = defaultdict(list)
    for tile in tiles(data):
        strips[tile[axis].start].append(task(*tile))
    merged = []
    for level in strips.values():
        while len(level) > 1:
            level = [dask.delayed(merge)(level[at : at + _FAN_IN]) for at in range(0, len(level), _FAN_IN)]
        merged += level
    return np.concatenate(executor.compute(*merged), axis=-1)


def _merge(summaries: list[np.ndarray]) -> np.ndarray:
    stacked = np.stack(summaries)
    merged = stacked.sum(axis=0)
    counts, means = stacked[:, _COUNT], stacked[:, _MEAN]
    with np.errstate(all="ignore"):
        merged[_MEAN] = (counts * means).sum(axis=0) / np.maximum(merged[_COUNT], 1)
        merged[_SQUARES] += (counts * (means - merged[_MEAN]) ** 2).sum(axis=0)
    return merged


def _row_totals(tile: Any) -> np.ndarray:
    if isinstance(tile, np.ndarray):
        return np.asarray(np.nansum(tile, axis=1, dtype=np.float64))
    entries = tile.tocoo()
    return np.bincount(entries.row, np.where(np.isnan(entries.data), 0, entries.data), tile.shape[0])


def _summarise_counts(tile: Any, offset: Any) -> np.ndarray:
    """Counts are mostly zeros, so only the other entries are visited."""
    height, width = tile.shape
    entries = sparse.coo_array(tile)
    offset = np.atleast_2d(0.0 if offset is None else dense(offset) if sparse.issparse(offset) else offset)
    sizes = np.nan_to_num(np.exp(offset.astype(np.float64)))
    size_at = np.broadcast_to(sizes, tile.shape)[entries.row, entries.col]
    missing = np.isnan(entries.data)
    values = np.where(missing, 0.0, entries.data.astype(np.float64))

    def by_column(weights: np.ndarray) -> np.ndarray:
        return np.bincount(entries.col, weights, width)

    count, total = height - by_column(missing), by_column(values)
    mean = total / np.maximum(count, 1)
    zeros = count - by_column(~missing)
    squares = by_column(~missing * (values - mean[entries.col]) ** 2) + zeros * mean**2
    exposure = sizes.sum(axis=0) * (height / len(sizes)) - by_column(missing * size_at)
    saturated = by_column(np.where(values == 0, 0.0, values * np.log(values / size_at)))
    return np.stack([count, mean, squares, total, exposure, saturated])


def _summarise_dense(tile: Any, trials: Any) -> np.ndarray:
    """A binomial feature's variance is that of its proportions."""
    values = dense(tile).astype(np.float64)
    summary = np.zeros((6, values.shape[1]))
    if trials is not None:
        trials = np.broadcast_to(dense(trials) if sparse.issparse(trials) else trials, values.shape)
        successes, values = values, values / trials
        used = ~np.isnan(values)
        summary[_TOTAL] = successes.sum(axis=0, where=used)
        summary[_EXPOSURE] = trials.sum(axis=0, where=used, dtype=np.float64)
        terms = xlogy(successes, values) + xlogy(trials - successes, 1 - values)
        summary[_SATURATED] = terms.sum(axis=0, where=used)
    observed = ~np.isnan(values)
    summary[_COUNT] = observed.sum(axis=0)
    summary[_MEAN] = values.sum(axis=0, where=observed) / np.maximum(summary[_COUNT], 1)
    summary[_SQUARES] = ((values - summary[_MEAN]) ** 2).sum(axis=0, where=observed)
    return summary
