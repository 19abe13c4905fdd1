"""From labelled sources to the solver's plain arrays, with errors in the user's terms."""

import hashlib
import logging
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gipca_dask._errors import InputError
from gipca_dask._io.locations import StorageOptions
from gipca_dask._io.matrices.labelled import examples, text_labels
from gipca_dask._io.matrices.matrix import Matrix
from gipca_dask._io.read_options import RULES
from gipca_dask._kernels.families import FAMILIES
from gipca_dask._kernels.glm import Sums
from gipca_dask._kernels.survey import BadEntry
from gipca_dask._passes.executor import Executor
from gipca_dask._passes.tiled_data import StoredSource, TiledData
from gipca_dask._solver.likelihood import null_model
from gipca_dask._sources.opening.collections import as_sources
from gipca_dask._sources.opening.companions import Companion
from gipca_dask._sources.opening.open_source import open_sources
from gipca_dask._sources.opening.opened import OpenedSource
from gipca_dask._sources.samples.alignment import align_samples
from gipca_dask._sources.samples.along import read_along
from gipca_dask._sources.samples.batches import check_batches, read_batches, with_parts_as_batches
from gipca_dask._sources.samples.covariates import Covariates, code_covariates
from gipca_dask._sources.samples.sample_columns import SampleAxes, SampleGroups
from gipca_dask._sources.samples.subjects import Subjects, read_subjects

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("gipca_dask")


@dataclass(frozen=True)
class Study:
    sources: list[OpenedSource]
    samples: pd.Index
    positions: list[np.ndarray]  # of each source's stored rows among the samples
    covariates: Covariates
    rules: int = RULES  # of reading: a checkpoint goes on under those that it began with
    subjects: Subjects | None = None
    batches: dict[str, SampleGroups] = field(default_factory=dict)  # of the sources that have any
    along: SampleAxes | None = None

    @classmethod
    def open(
        cls,
        sources: Any,
        covariates: Any,
        client: "Client | None",
        storage_options: StorageOptions,
        *,
        rules: int = RULES,
        subject: Any = None,
        batch: Any = None,
        along: Any = None,
    ) -> "Study":
        sources = as_sources(sources)
        opened = open_sources(sources, client, rules)
        samples, positions = align_samples(opened)
        coded = code_covariates(covariates, samples, storage_options, rules=rules)
        batched = with_parts_as_batches(sources, opened)
        # What is recorded in words has no technical effects.
        by_name = {
            source.name: rows
            for source, rows in zip(opened, positions, strict=True)
            if source.categories is None
        }
        return cls(
            opened,
            samples,
            positions,
            coded,
            rules,
            read_subjects(subject, samples, sources, storage_options),
            read_batches(batch, samples, batched, by_name, storage_options),
            read_along(along, samples, sources, storage_options),
        )

    @property
    def earlier(self) -> bool:
        """Whether it is read and coded as for a model of format 1."""
        return self.rules == 1

    @property
    def names(self) -> list[str]:
        return [source.name for source in self.sources]

    def features(self, k: int) -> pd.Index:
        source = self.sources[k]
        return pd.RangeIndex(source.data.shape[1]) if source.features is None else source.features

    def stored(self) -> list[StoredSource]:
        return [
            StoredSource(
                source.name,
                source.censored or FAMILIES[source.family],
                source.data,
                positions,
                _by_row(source.trials, len(positions)),
                _by_row(source.offset, len(positions)),
                self.batches[source.name].codes if source.name in self.batches else None,
            )
            for source, positions in zip(self.sources, self.positions, strict=True)
        ]

    def keys(self, seed: int) -> np.ndarray:
        """A uniform draw for each sample. It follows the label, so the rows' order does not matter."""
        mixed = pd.util.hash_array(_hashes(self.samples) + np.uint64(seed))
        return (mixed >> np.uint64(11)) / 2.0**53

    def survey(self, executor: Executor, coefficients: int) -> tuple[TiledData, null_model.Totals]:
        """The first pass. The result has only the rows with data."""
        log.info("checking the data")
        data = TiledData.open(self.stored(), len(self.samples), executor, coefficients)
        try:
            totals = null_model.survey(data)
        except BadEntry as error:
            k, problem, row, column = error.args
            sample, feature = self.samples[self.positions[k][row]], self.features(k)[column]
            if "negative" in problem and (layers := self.sources[k].reading.other_layers):
                problem += f". layer= may name {examples(layers, 10)}"
            raise InputError(
                f"source {self.names[k]!r}, sample {str(sample)!r}, feature {str(feature)!r}: {problem}"
            ) from None
        totals = self._without_zero_samples(data, totals)
        return null_model.without_empty_rows(data, totals, [s.library_size for s in self.sources]), totals

    def _without_zero_samples(self, data: TiledData, totals: null_model.Totals) -> null_model.Totals:
        """Only a whole pass shows which samples are all zero, so the features are then totalled again."""
        by_row, views = dict(totals.by_row), [replace(view, rows=view.rows[:0]) for view in data.sources]
        for k, sums in totals.by_row.items():
            if self.sources[k].zero_samples_are_missing and (zero := zero_rows(sums)).any():
                by_row[k], view = sums | {"count": np.where(zero, 0, sums["count"])}, data.sources[k]
                views[k] = replace(view, rows=view.rows[~zero], samples=view.samples[~zero])
        if not any(len(view.rows) for view in views):
            return replace(totals, by_row=by_row)
        return null_model.Totals(
            by_row, totals.by_feature | null_model.survey(data.with_sources(views)).by_feature
        )

    def check_presence(self, data: TiledData) -> None:
        """Labels can overlap where the data do not, since a row of NaN is a missing block."""
        for name, view in zip(self.names, data.sources, strict=True):
            if not len(view.rows):
                raise InputError(f"source {name!r} has no observed value")
        sources_of_sample = np.bincount(np.concatenate([view.samples for view in data.sources]))
        for name, view in zip(self.names, data.sources, strict=True):
            if len(data.sources) > 1 and sources_of_sample[view.samples].max() == 1:
                raise InputError(
                    f"source {name!r} has no sample in common with the other sources: they have no "
                    f"values for {examples(self.samples[view.samples])}"
                )

    def check_batches(self, data: TiledData, *, fitting: bool) -> None:
        for name, batches in self.batches.items():
            has = data.sources[self.names.index(name)].samples
            check_batches(name, batches, self.samples, has, fitting=fitting)

    def identity(self) -> dict[str, Any]:
        """What a checkpoint must agree with, apart from the values themselves."""
        identity: dict[str, Any] = {
            "the sources": self.names,
            "the sample ids' digest": digest(_hashes(self.samples), *self.positions),
            "the covariates' digest": digest(self.covariates.values),
        }
        if self.along is not None:
            identity["the digest of along"] = digest(self.along.values)
        if self.subjects is not None:
            identity["the subjects' digest"] = digest(self.subjects.numbers)
        for name, batches in self.batches.items():
            identity[f"the batches' digest of {name!r}"] = digest(batches.codes, np.array(batches.levels))
        for k, source in enumerate(self.sources):
            identity |= {
                f"the family of {source.name!r}": "censored " * bool(source.censored) + source.family,
                f"the shape of {source.name!r}": list(source.data.shape),
                f"the dispersion of {source.name!r}": source.dispersion,
                f"the library-size offset of {source.name!r}": source.library_size,
                f"the feature ids' digest of {source.name!r}": digest(_hashes(self.features(k))),
            }
        return identity

    def checksums(self, totals: null_model.Totals) -> dict[str, Any]:
        return {
            f"the checksum of the values, trials and offsets of {self.names[k]!r}": digest(sums["checksum"])
            for k, sums in totals.by_feature.items()
        }


def zero_rows(rows: Sums) -> np.ndarray:
    return (rows["count"] > 0) & (rows["nonzero"] == 0)


def digest(*arrays: np.ndarray) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:16]


def _hashes(labels: pd.Index) -> np.ndarray:
    return pd.util.hash_array(text_labels(labels).to_numpy(dtype=object), categorize=False)


def _by_row(companion: Companion | None, rows: int) -> np.ndarray | Matrix | None:
    return np.full(rows, companion) if isinstance(companion, float) else companion
