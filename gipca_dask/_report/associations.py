"""Which metadata columns each component follows."""

import re
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gipca_dask._errors import GipcaWarning
from gipca_dask._model.conclusions.associations import associate
from gipca_dask._model.conclusions.importance import is_link, ranked_links
from gipca_dask._model.conclusions.survival import read_survival
from gipca_dask._model.model import Model

# Only a column's name can tell a batch from a biological group.
_BATCH_WORDS = re.compile(
    r"flow ?cell|data ?set|orig ident|\b(plate|lab|laboratory|site|cent(er|re)|hospital|run|lane|pool|chip|"
    r"slide|plex|library|kit|chemistry|machine|instrument|sequencer|platform|technology|tech|protocol|"
    r"operator|study|cohort|experiment|donor)s?\b"
)


@dataclass(frozen=True)
class Associations:
    """The arrays are components × columns."""

    columns: list[int]  # positions in the metadata
    names: list[str]
    shares: np.ndarray  # of the component's variance; NaN where nothing can be said
    followed: np.ndarray
    offered: int  # how many columns the metadata had
    table: pd.DataFrame  # every test, as `Model.associations` gives them
    links: pd.DataFrame  # the tests that are findings, most important first
    batch_links: pd.DataFrame  # the same for columns that look like batches, with their codes as groups


def strongest_columns(
    model: Model,
    scores: np.ndarray,
    keys: list[str],
    metadata: pd.DataFrame,
    most: int,
    survival: tuple[str, str] | None = None,
    samples: np.ndarray | slice = slice(None),
) -> Associations:
    """Compare samples × components `scores` with every column, and keep the `most` strongest columns."""
    times = None if survival is None else read_survival(metadata, survival)
    tested = np.flatnonzero(~metadata.columns.isin(survival or ())).tolist()
    table, count = associate(model, scores, keys, metadata.iloc[:, tested], times, samples), len(tested)
    tested += [metadata.columns.get_loc(name) for name in (survival or ())[:1]]

    def as_grid(field: pd.Series) -> np.ndarray:
        ordinary, censored = np.split(field.to_numpy(), [len(keys) * count])
        return np.hstack(
            [ordinary.reshape(len(keys), count), censored.reshape(len(keys), len(tested) - count)]
        )

    shares, followed = as_grid(table["explained"]).astype(float), as_grid(is_link(table))
    strength = np.nan_to_num(shares + followed, nan=-1).max(axis=0, initial=-1)
    kept = sorted(np.argsort(-strength, kind="stable")[:most].tolist())
    columns = [tested[place] for place in kept]
    suspects = metadata.loc[:, [*map(_looks_like_batch, metadata.columns)]]
    with warnings.catch_warnings(action="ignore", category=GipcaWarning):  # the first tests have said it all
        batch_tests = associate(
            model, scores, keys, ("batch " + suspects.astype(str)).where(suspects.notna()), samples=samples
        )
    return Associations(
        columns,
        [str(metadata.columns[position]) for position in columns],
        shares[:, kept],
        followed[:, kept],
        len(tested),
        table.sort_values("p_value", kind="stable", ignore_index=True),
        *(ranked_links(model, tests).query("found") for tests in (table, batch_tests)),
    )


def _looks_like_batch(name: object) -> bool:
    """As plate, PlateID and plate_2 do, and platelets and donor_age do not."""
    words = re.sub(r"[\W\d_]+|(?<=[a-z])(?=[A-Z])", " ", str(name)).casefold().strip()
    words = re.sub(r" (id|no|nr|number|name|code|date)$", "", words)
    return "batch" in words or any(found.end() == len(words) for found in _BATCH_WORDS.finditer(words))
