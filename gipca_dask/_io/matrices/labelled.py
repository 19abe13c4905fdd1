"""What a reader returns: a matrix, its labels, and whatever else its format implies."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from gipca_dask._errors import InputError
from gipca_dask._io.matrices.matrix import Matrix
from gipca_dask._io.matrices.views import transposed


@dataclass(frozen=True)
class Labelled:
    values: Matrix
    samples: pd.Index | None = None
    features: pd.Index | None = None
    trials: Matrix | float | None = None
    family: str | None = None
    # What the file holds besides data, as short phrases: "the annotation column 'Entrez_Gene_Id'".
    left_out: tuple[str, ...] = ()
    # For genotypes, one row for each feature, as `variant_table` makes it.
    variants: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        for labels, length, axis in zip(
            (self.samples, self.features), self.values.shape, ("sample", "feature"), strict=True
        ):
            if labels is not None and len(labels) != length:
                raise InputError(f"there are {len(labels):,} {axis} labels for {length:,} {axis}s")
        if self.variants is not None and len(self.variants) != self.values.shape[1]:
            raise InputError(
                f"there are {len(self.variants):,} variants for {self.values.shape[1]:,} features"
            )

    def transposed(self) -> "Labelled":
        trials = transposed(self.trials) if isinstance(self.trials, Matrix) else self.trials
        return replace(
            self,
            values=transposed(self.values),
            samples=self.features,
            features=self.samples,
            trials=trials,
            variants=None,
        )


VARIANT_COLUMNS = ("chromosome", "position", "counted_allele", "other_allele")


def variant_table(chromosome: Any, position: Any, counted_allele: Any, other_allele: Any) -> pd.DataFrame:
    """Empty text and the position -1 are unknown. Alleles that count as one are joined by commas."""

    def text(cells: Any) -> np.ndarray:
        return text_labels(as_labels(cells)).to_numpy()

    columns = text(chromosome), np.asarray(position, np.int64), text(counted_allele), text(other_allele)
    return pd.DataFrame(dict(zip(VARIANT_COLUMNS, columns, strict=True)))


def as_labels(labels: Any) -> pd.Index:
    """Labels as integers, floats, times or Python strings, whichever library they came from."""
    if isinstance(labels, pd.MultiIndex):
        return pd.Index([":".join(map(str, parts)) for parts in labels], dtype=object)
    if isinstance(labels, np.ndarray) and labels.dtype.kind in "TSU":
        labels = labels.astype(object)
    elif isinstance(labels, np.ndarray):
        labels = labels.astype(labels.dtype.newbyteorder("="), copy=False)
    index = pd.Index(labels).rename(None)
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "Mm":
        return index
    values = index.to_numpy(dtype=object if index.hasnans else None)
    kind = pd.api.types.infer_dtype(values, skipna=False)
    if kind == "integer":
        return pd.Index(values.astype(np.int64))
    if kind == "floating" and not index.hasnans:
        numbers = values.astype(np.float64)
        whole = (np.abs(numbers) < 2**53).all() and (numbers == np.rint(numbers)).all()
        return pd.Index(numbers.astype(np.int64) if whole else numbers)
    if kind == "string":
        return pd.Index(values, dtype=object)
    return pd.Index([_as_text(label) for label in values], dtype=object)


def _as_text(label: object) -> str:
    if isinstance(label, bytes):
        return label.decode("utf-8", errors="replace")
    return "" if label is None or label is pd.NA or label != label else str(label)


def text_labels(labels: pd.Index) -> pd.Index:
    return labels if labels.dtype == object else labels.astype(str).astype(object)


def comparable(indexes: list[pd.Index]) -> list[pd.Index]:
    """The same labels, all as text if they are of different kinds, so that 1918 finds "1918"."""
    kinds = {index.dtype.kind.replace("f", "i") for index in indexes}
    return indexes if len(kinds) == 1 else [text_labels(index) for index in indexes]


def examples(labels: Iterable[Any], count: int = 3) -> str:
    first = [str(label) for label in islice(labels, count + 1)]
    quoted = [repr(text if len(text) <= 60 else text[:57] + "…") for text in first[:count]]
    return ", ".join(quoted + ["…"] * (len(first) > count))


def phrases(kind: str, labels: Sequence[Any]) -> tuple[str, ...]:
    """For `left_out`: a phrase for each label, or one for a great many."""
    if len(labels) > 12:
        return (f"{len(labels):,} {kind}s ({examples(labels)})",)
    return tuple(f"the {kind} {str(label)!r}" for label in labels)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The end of a message about a name that is not among the choices."""
    names = [str(choice) for choice in choices]
    close = get_close_matches(str(word).lower(), [name.lower() for name in names], n=1)
    if close:
        return f"Did you mean {next(name for name in names if name.lower() == close[0])!r}?"
    return f"Choose from {examples(names, 25)}." if names else "There are none."


def choose(name: str | None, choices: Iterable[str], option: str, holder: object) -> str:
    """The named part of a file, or its only one."""
    names = list(choices)
    if name in names or (name is None and len(names) == 1):
        return names[0] if name is None else name
    if not names and name is None:
        raise InputError(f"{holder} holds no matrix")
    if name is None:
        raise InputError(f"{holder} holds {examples(names, 25)}: name one with {option}=")
    raise InputError(f"{holder} has no {option} {name!r}. {suggestion(name, names)}")


def check_sample_ids(samples: pd.Index, advice: str = "") -> None:
    if samples.dtype == object and (blank := np.flatnonzero(samples == "")).size:
        raise InputError(f"{blank.size:,} sample ids are empty; the first is that of sample {blank[0] + 1:,}")
    if not samples.is_unique:
        repeated = samples[samples.duplicated()].unique()
        raise InputError(
            f"sample ids must be unique, and {len(repeated):,} are repeated: {examples(repeated)}{advice}"
        )
