"""The opened parts of a source as one source, whose values stay where they are."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from gipca_dask._errors import InputError
from gipca_dask._io.matrices.labelled import as_labels, comparable, examples
from gipca_dask._io.matrices.matrix import Matrix
from gipca_dask._io.matrices.stacked import Layer, RowValues, Stacked
from gipca_dask._io.matrices.views import with_columns
from gipca_dask._sources.opening.companions import Companion
from gipca_dask._sources.opening.opened import UNKNOWN, OpenedSource, Reading
from gipca_dask._sources.opening.staging import Stager
from gipca_dask._sources.opening.united_features import UnitedFeatures, unite_features
from gipca_dask._sources.opening.variants import flipped
from gipca_dask._sources.source import Source

_MOST_READS_OF_A_CHUNK = 4  # in one pass, on average


def unite(
    parts: dict[str, OpenedSource], source: Source, stager: Stager
) -> tuple[OpenedSource, dict[str, np.ndarray]]:
    """The samples follow the parts' order. Also, by part, the places of its features among the source's."""
    samples, part_names = stack_samples({name: part.samples for name, part in parts.items()})
    _check_alike(parts)
    features = unite_features(parts)
    parts = {name: flipped(part, features.flips.get(name)) for name, part in parts.items()}
    opened = replace(
        max(parts.values(), key=lambda part: part.family != UNKNOWN),
        data=_stacked(parts, "data", features, stager),
        samples=samples,
        features=features.labels,
        trials=_companion(parts, "trials", features, stager),
        offset=_companion(parts, "offset", features, stager),
        recipe=source.recipe(),
        variants=features.variants,
        reading=_reading(parts, source, [*features.cautions, *_about_absent(parts, source, features.count)]),
        parts=part_names,
    )
    return opened, features.targets


def stack_samples(ids: dict[str, pd.Index | None]) -> tuple[pd.Index, pd.Categorical]:
    """All the parts' samples, and the part of each."""
    for name in (name for name, own in ids.items() if own is None):
        raise InputError(f"part {name!r} has no sample ids, and parts need them to keep their samples apart")
    first, *others = indexes = comparable(list(ids.values()))
    samples = as_labels(first.append(others))
    parts = pd.Categorical.from_codes(np.repeat(range(len(ids)), list(map(len, indexes))), list(ids))
    if (twice := samples[samples.duplicated()].unique()).size:
        one, other = np.asarray(parts[samples == twice[0]])[:2]
        advice = (
            "If they are different samples, as the barcodes of two runs are, give a part its own ids with "
            "id_replace= or id_map=. If they were measured twice, make each part a source"
        )
        if 2 * len(twice) > min(map(len, indexes)):
            advice += ". If they are features, set features_in_rows=True"
        raise InputError(
            f"parts must have different samples, and {len(twice):,} are in more than one: {examples(twice)}. "
            f"The first is in {one!r} and {other!r}. {advice}"
        )
    return samples, parts


def _check_alike(parts: dict[str, OpenedSource]) -> None:
    families = {part.family: name for name, part in parts.items() if part.family != UNKNOWN}
    if len(families) > 1:
        found = " and ".join(f"{name!r} is {family}" for family, name in families.items())
        raise InputError(f"its parts must be of one family, and {found}")
    for has, what, advice in (
        (lambda part: part.library_size, "offset='library_size'", "Give it to the whole source"),
        (lambda part: part.offset is not None, "an offset", "If none is meant, give it offset=0"),
        (lambda part: part.trials is not None, "trials", "Give it trials="),
    ):
        kinds = {has(part): name for name, part in parts.items()}
        if len(kinds) > 1:
            raise InputError(f"part {kinds[True]!r} has {what}, and {kinds[False]!r} has not. {advice}")


def _about_absent(parts: dict[str, OpenedSource], source: Source, features: int) -> Iterator[str]:
    """Where a part's absent features are more than gaps."""
    name, narrowest = min(parts.items(), key=lambda item: item[1].data.shape[1])
    if not (absent := features - narrowest.data.shape[1]):
        return
    lacks = f"lacks {absent:,} of its {features:,} features in part {name!r}"
    if source.censored:
        yield (
            f"{lacks}, and with censored=True a part's absent features count as too low to detect. If they "
            "were not measured, keep the shared ones with keep_features=."
        )
    if narrowest.library_size and source.batch is False:
        yield (
            f"{lacks}, so the parts' library sizes count different things, and with batch=False nothing "
            "makes up for that. Keep the shared features with keep_features=, or give offsets."
        )


def _companion(
    parts: dict[str, OpenedSource], role: str, features: UnitedFeatures, stager: Stager
) -> Companion | None:
    """The trials or the offset, in the simplest form that holds those of every part."""
    given = [getattr(part, role) for part in parts.values()]
    if any(isinstance(values, Matrix) for values in given):
        return _stacked(parts, role, features, stager)
    if not any(isinstance(values, np.ndarray) for values in given) and len(set(given)) == 1:
        return given[0]
    return np.concatenate([_by_row(part, role) for part in parts.values()])


def _by_row(part: OpenedSource, role: str) -> np.ndarray:
    return np.full(part.data.shape[0], getattr(part, role), np.float64)


def _stacked(parts: dict[str, OpenedSource], role: str, features: UnitedFeatures, stager: Stager) -> Matrix:
    layers, every = [], np.arange(features.count)
    for name, part in parts.items():
        if not isinstance(matrix := getattr(part, role), Matrix):
            layers.append(Layer(RowValues(_by_row(part, role), len(every)), every, every))
        elif _is_scattered(layer := Layer.placed(matrix, features.targets[name])):
            layers.append(Layer.placed(stager.settle(with_columns(matrix, layer.columns)), layer.targets))
        else:
            layers.append(layer)
    return Stacked(layers, len(every))


def _is_scattered(layer: Layer) -> bool:
    """Whether its features lie so unlike the source's that every tile would read most of its chunks."""
    width, columns = layer.matrix.chunks[1], layer.columns
    if layer.matrix.in_memory:
        return False
    reads = np.unique(np.arange(len(columns)) // width * len(columns) + columns // width)
    return len(reads) > _MOST_READS_OF_A_CHUNK * -(-len(columns) // width)


def _reading(parts: dict[str, OpenedSource], source: Source, cautions: list[str]) -> Reading:
    readings = {name: part.reading for name, part in parts.items()}
    first, *others = every = list(readings.values())
    given_ids = origin = None
    if any(one.given_ids is not None for one in every):
        ids, *more = comparable(
            [
                part.samples if part.reading.given_ids is None else part.reading.given_ids
                for part in parts.values()
            ]
        )
        given_ids = as_labels(ids.append(more))
    if all(one.origin is not None for one in every):
        origin = source.replace(data={name: one.origin for name, one in readings.items()})
    return Reading(
        options={k: v for k, v in first.options.items() if all(one.options.get(k) == v for one in others)},
        left_out=_by_part({name: one.left_out for name, one in readings.items()}, "{text}, in {parts}"),
        cautions=(
            *_by_part({name: one.cautions for name, one in readings.items()}, "({parts}) {text}"),
            *cautions,
        ),
        other_layers=tuple(x for x in first.other_layers if all(x in one.other_layers for one in others)),
        from_file=any(one.from_file for one in every),
        may_be_turned=all(one.may_be_turned for one in every),
        given_ids=given_ids,
        origin=origin,
    )


def _by_part(texts: dict[str, tuple[str, ...]], form: str) -> tuple[str, ...]:
    """Each text once, with the parts that it is about."""
    holders: dict[str, list[str]] = {}
    for name, own in texts.items():
        for text in own:
            holders.setdefault(text, []).append(name)
    return tuple(
        form.format(text=text, parts=f"part{'s' * (len(names) > 1)} {examples(names)}")
        for text, names in holders.items()
    )
