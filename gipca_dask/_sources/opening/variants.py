"""Finding variants among those of other genotypes. A variant is its position and its alleles."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gipca_dask._io.matrices.labelled import as_labels
from gipca_dask._io.matrices.matrix import Matrix, dense
from gipca_dask._io.matrices.views import View
from gipca_dask._sources.opening.companions import Companion
from gipca_dask._sources.opening.opened import OpenedSource
from gipca_dask._sources.tables.labels import match_labels

_PLINK_CHROMOSOMES = {"23": "X", "24": "Y", "25": "XY", "26": "MT", "M": "MT"}
_UNKNOWN_ALLELES = ["", "0", "."]


def match_variants(
    variants: pd.DataFrame, names: pd.Index | None, sought: pd.DataFrame, sought_names: pd.Index
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Three arrays, over the variants sought.

    They say where each is among `variants`, or −1; whether it counts the other allele there; and whether
    its name or position is there, but as another variant.
    """
    own, wanted = _tidy(variants, names), _tidy(sought, sought_names)
    stored = _candidates(own, names, wanted, sought_names)
    found = own.iloc[stored].reset_index(drop=True)
    same, swapped = _compare(found, wanted)
    # AT>A is a deletion and A>AT an insertion. Only a name can show that a file has swapped one's alleles.
    same_id = ((found["id"] == wanted["id"]) & (found["id"] != "")).to_numpy()
    swapped = swapped & (same_id | ~(_is_indel(found) | _is_indel(wanted)))
    differing = (stored >= 0) & ~same & ~swapped
    return np.where(differing, -1, stored), (stored >= 0) & swapped & ~same, differing


def flipped(opened: OpenedSource, flips: np.ndarray | None) -> OpenedSource:
    """Counting the other allele of the features that `flips` marks."""
    if flips is None or not flips.any():
        return opened
    alleles = 2.0 if opened.trials is None or opened.family != "binomial" else opened.trials
    return replace(opened, data=_Flipped(opened.data, alleles, flips))


def with_known_alleles(
    variants: pd.DataFrame, others: pd.DataFrame, places: np.ndarray, flips: np.ndarray
) -> pd.DataFrame:
    """The alleles that `variants` do not name are taken from the `others`, which are at those `places`."""
    columns = ["counted_allele", "other_allele"]
    alleles, theirs = variants[columns].to_numpy(object, copy=True), others[columns].to_numpy(object)
    theirs, rows = np.where(flips[:, None], theirs[:, ::-1], theirs)[places >= 0], places[places >= 0]
    unknown = variants[columns].isin(_UNKNOWN_ALLELES).to_numpy()
    alleles[rows] = np.where(unknown[rows], theirs, alleles[rows])
    return variants.assign(counted_allele=alleles[:, 0], other_allele=alleles[:, 1])


def spelled_variants(variants: pd.DataFrame) -> pd.Series:
    """For a message."""
    return _spelled(_tidy(variants.head(), None))


def _tidy(variants: pd.DataFrame, names: pd.Index | None) -> pd.DataFrame:
    """The `locus`, `counted` and `other` allele in one spelling, each empty where it is unknown.

    `id` is the name, if that says more than the position does.
    """
    chromosome, counted, other = (
        variants[name].astype(object).str.upper() for name in ("chromosome", "counted_allele", "other_allele")
    )
    chromosome = chromosome.str.removeprefix("CHR").map(lambda name: _PLINK_CHROMOSOMES.get(name, name))
    placed = ~chromosome.isin(["", "0"]) & (variants["position"] > 0)
    locus = (chromosome + ":" + variants["position"].astype(str)).where(placed, "")
    counted, other = (allele.where(~allele.isin(_UNKNOWN_ALLELES), "") for allele in (counted, other))
    ids = pd.Series(
        names if names is not None and names.dtype == object else "", variants.index, dtype=object
    )
    ids = ids.where(~ids.duplicated(keep=False) & ~ids.str.fullmatch(r"\.|\w+[:_]\d+"), "")
    columns = {"locus": locus, "counted": counted, "other": other, "id": ids}
    return pd.DataFrame({name: column.to_numpy(object) for name, column in columns.items()}, dtype=object)


def _spelled(variants: pd.DataFrame) -> pd.Series:
    ordered = variants["counted"] <= variants["other"]
    first = variants["counted"].where(ordered, variants["other"])
    return variants["locus"] + " " + first + "/" + variants["other"].where(ordered, variants["counted"])


def _is_indel(variants: pd.DataFrame) -> np.ndarray:
    counted, other = (variants[name].str.len().to_numpy() for name in ("counted", "other"))
    return (counted != other) & (counted > 0) & (other > 0)


def _candidates(
    own: pd.DataFrame, names: pd.Index | None, wanted: pd.DataFrame, features: pd.Index
) -> np.ndarray:
    """By position and alleles, with the same id, then in the same order, then in any.

    What is left goes by name, and what is still left by position.
    """
    stored, free = np.full(len(wanted), -1), np.ones(len(own), bool)
    has_locus = own["locus"].to_numpy() != "", wanted["locus"].to_numpy() != ""
    has_id = has_locus[0] & (own["id"].to_numpy() != ""), has_locus[1] & (wanted["id"].to_numpy() != "")
    ours, theirs = _spelled(own), _spelled(wanted)
    steps = [
        (as_labels(ours + " " + own["id"]), as_labels(theirs + " " + wanted["id"]), has_id),
        (as_labels(ours + " " + own["other"]), as_labels(theirs + " " + wanted["other"]), has_locus),
        (as_labels(ours), as_labels(theirs), has_locus),
        (pd.RangeIndex(len(own)) if names is None else names, features, (True, True)),
        (as_labels(own["locus"]), as_labels(wanted["locus"]), has_locus),
    ]
    for own_keys, wanted_keys, usable in steps:
        left, sought = np.flatnonzero(free & usable[0]), np.flatnonzero((stored < 0) & usable[1])
        if len(left) and len(sought):
            found = match_labels(own_keys[left], wanted_keys[sought])
            stored[sought[found >= 0]] = left[found[found >= 0]]
            free[stored[stored >= 0]] = False
    return stored


def _compare(own: pd.DataFrame, wanted: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Row by row: whether they can be the same variant as they stand, and with the alleles swapped.

    What is unknown agrees with anything: PLINK does not name an allele that nobody in the file has.
    """

    def agree(ours: str, theirs: str) -> np.ndarray:
        return ((own[ours] == wanted[theirs]) | (own[ours] == "") | (wanted[theirs] == "")).to_numpy()

    placed = agree("locus", "locus")
    same = placed & agree("counted", "counted") & agree("other", "other")
    swapped = placed & agree("counted", "other") & agree("other", "counted")
    # With one allele known on each side both readings may be open, and the one with a real match wins.
    crossed = ((own["counted"] == wanted["other"]) & (own["counted"] != "")) | (
        (own["other"] == wanted["counted"]) & (own["other"] != "")
    )
    return same & ~(swapped & crossed.to_numpy()), swapped


class _Flipped(View):
    """In the columns of `flips`, the number of alleles less the stored count."""

    densifies = True

    def __init__(self, whole: Matrix, alleles: Companion, flips: np.ndarray) -> None:
        self.whole, self.alleles, self.flips = whole, alleles, flips
        self.shape, self.chunks, self.in_memory = whole.shape, whole.chunks, whole.in_memory
        self.dtype = np.result_type(whole.dtype, np.float32)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        values, alleles = dense(self.whole.read(rows, columns)).astype(self.dtype), self.alleles
        if isinstance(alleles, Matrix):
            alleles = dense(alleles.read(rows, columns))
        elif isinstance(alleles, np.ndarray):
            alleles = alleles[rows, None]
        return np.subtract(alleles, values, out=values, where=self.flips[columns])

    def window(self, rows: slice, columns: slice) -> Matrix:
        alleles = self.alleles
        if isinstance(alleles, Matrix):
            alleles = alleles.window(rows, columns)
        elif isinstance(alleles, np.ndarray):
            alleles = alleles[rows]
        return _Flipped(self.whole.window(rows, columns), alleles, self.flips[columns])
