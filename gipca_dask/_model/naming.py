"""The names of components, such as joint_1 and rna_individual_1, and indexes that look them up."""

import re
from collections.abc import Iterable
from functools import cache
from typing import Any

import pandas as pd
import xarray as xr

_NAME = re.compile(r"(joint|(?:(.+)[_ ])?individual)[_ ]([1-9][0-9]*)", re.DOTALL)


def component_names(numbers: Iterable[int], owner: str | None = None) -> list[str]:
    """`owner` is the source of individual components."""
    return [f"{'joint' if owner is None else f'{owner}_individual'}_{number}" for number in numbers]


def component_title(place: int, joint_rank: int) -> str:
    """For a sentence about one source. `place` counts its joint components, then its own, from 0."""
    kind, first = ("joint", 0) if place < joint_rank else ("individual", joint_rank)
    return f"{kind} component {place - first + 1}"


class _ComponentIndex(pd.Index):
    """Holds numbers, or labels such as "joint 1", and finds a component by its name as well.

    A pandas index, since xarray refuses to align an index class of its own with users' ordinary coordinates.
    """

    _owner: str | None = None

    def _label(self, key: Any) -> Any:
        if not isinstance(key, str) or not (match := _NAME.fullmatch(key)):
            return key
        kind, owner, number = "joint" if match[1] == "joint" else "individual", match[2], int(match[3])
        if self.dtype.kind == "i":
            is_ours = kind == "joint" if self._owner is None else owner == self._owner
            return number if is_ours else key
        # Such a label stands for one component of every source, so one source's name would mislead.
        return key if owner else f"{kind} {number}"

    def get_loc(self, key: Any) -> Any:
        return super().get_loc(self._label(key))

    def get_indexer(self, target: Any, *arguments: Any, **options: Any) -> Any:
        if pd.Index(target).dtype.kind == "O":
            target = [self._label(key) for key in target]
        return super().get_indexer(target, *arguments, **options)

    def __reduce__(self) -> Any:
        return pd.Index(self.to_numpy(), self.dtype, name=self.name).__reduce__()


@cache
def _index_class(owner: str | None) -> type:
    """pandas keeps the class of an index that it slices, but not its attributes."""
    return type("Index", (_ComponentIndex,), {"_owner": owner})


def knowing_names(labelled: Any, dimension: str = "component", owner: str | None = None) -> Any:
    """A DataArray or a Dataset, whose `sel` along the dimension also takes the components' names."""
    labels = labelled[dimension].values
    index = pd.Index(labels, labels.dtype, name=dimension)
    index.__class__ = _index_class(owner)  # the constructor of pandas always gives its own class
    wrapped = xr.indexes.PandasIndex(index, dimension, labels.dtype)
    return labelled.assign_coords(xr.Coordinates.from_xindex(wrapped))
