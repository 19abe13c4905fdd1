"""Gathers what a prediction for one source needs, and labels the result."""

import uuid
import warnings
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from gipca_dask._errors import GipcaWarning, InputError, about, check_choice
from gipca_dask._io.locations import StorageOptions
from gipca_dask._io.matrices.labelled import as_labels, examples
from gipca_dask._model import layout
from gipca_dask._model.layout import Nodes
from gipca_dask._model.prediction.draw_plans import plan
from gipca_dask._model.prediction.draws import Features, Lenders, lazy_draws
from gipca_dask._model.prediction.fitted_sums import changed_lines, had_features
from gipca_dask._model.prediction.known_values import Lookup, given_lookup, places, source_lookups
from gipca_dask._model.prediction.tiles import Recipe, family_of, lazy_tiles, parts_of
from gipca_dask._model.prediction.variants import match_features
from gipca_dask._model.reading import inherited_options, saved_keywords
from gipca_dask._model.stored_batches import batch_nodes
from gipca_dask._model.stored_imputation import read_donors, read_own_model
from gipca_dask._sources.opening.open_source import open_source
from gipca_dask._sources.opening.opened import OpenedSource, take_features
from gipca_dask._sources.source import Source

_CHANGED = (
    ". The data have changed since the fit. Pass them as they were, as in impute(name, source); or place the "
    "changed ones with transform, or fit again"
)


def as_source(data: Any, fitted: xr.Dataset) -> Source:
    """Bare data, or a `Source`, completed with what the model knows of how it was given."""
    family = fitted.attrs["family"]
    source = data if isinstance(data, Source) else Source(data)
    if source.family not in (None, family):
        raise InputError(
            f"source {fitted.attrs['name']!r} was fitted as {family}, and is given as {source.family}"
        )
    if source.censored not in (None, "limit" in fitted):
        raise InputError(f"source {fitted.attrs['name']!r} was fitted with censored={'limit' in fitted}")
    changes = {
        name: value for name, value in inherited_options(fitted).items() if name not in source.keywords()
    }
    changes["family"] = family
    trials, offset = fitted.attrs.get("trials"), fitted.attrs.get("offset")
    if (
        family == "binomial"
        and isinstance(trials, float)
        and source.trials is None
        and not source.trials_layer
    ):
        changes["trials"] = trials
    if (
        (isinstance(offset, float) or offset == "library_size")
        and source.offset is None
        and not source.offset_obs
    ):
        changes["offset"] = offset
    return source.replace(**changes)


class Filler:
    def __init__(
        self, nodes: Nodes, name: str, source: Any, trials: Any, offset: Any, storage_options: StorageOptions
    ) -> None:
        self._nodes = nodes
        self._root, self._format_version = nodes["/"], layout.format_version(nodes)
        self._name, self._source, self._storage_options = name, source, storage_options
        self._fitted = layout.source_nodes(nodes)[name]
        self._imputation = layout.source_nodes(nodes, "imputation")[name]
        self._samples, self._features = (
            as_labels(self._root.indexes["sample"]),
            as_labels(self._fitted.indexes["feature"]),
        )
        self._family, self._observed = family_of(self._fitted), self._fitted["observed"].values
        if trials is not None and not self._family.has_trials:
            raise InputError(
                f"trials belong to the binomial family, and source {name!r} is {self._family.name}"
            )
        if offset is not None and "offset" not in self._fitted.attrs:
            raise InputError(f"source {name!r} was fitted without an offset, so it cannot take one")
        self._given: dict[str, Lookup] = {}
        for role, value in (("trials", trials), ("offset", offset)):
            if value is not None:
                with about(f"{role} for source {name!r}"):
                    self._given[role] = given_lookup(value, self._samples, self._features, self._observed)
                    _check_values(self._given[role], role)
        self._token, self._corrected = tokenize(trials, offset), False

    def correcting(self, corrected: bool) -> "Filler":
        """Whether what follows is without the batch effects."""
        if not isinstance(corrected, bool | np.bool_):
            raise InputError(f"corrected must be True or False, not {corrected!r}")
        if corrected and not batch_nodes(self._nodes):
            raise InputError(
                "corrected=True takes out batch effects, and the model was fitted without batch="
            )
        self._corrected = bool(corrected)
        return self

    def predict(self, scale: str, missing: str) -> xr.DataArray:
        check_choice("scale", scale, ("response", "link"))
        recipe = replace(self._recipe(missing), link=scale == "link")
        lookups = self._lookups(["offset", "trials"] if recipe.as_counts else ["offset"])
        return self._labelled(self._tiles(recipe, lookups), recipe, lookups)

    def impute(self, missing: str) -> xr.DataArray:
        recipe, lookups = self._recipe(missing), self._lookups(["x", "trials", "offset"])
        return self._labelled(self._tiles(recipe, lookups), recipe, lookups)

    def interval(self, level: float) -> xr.Dataset:
        if not isinstance(level, Real) or not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.9, and not be {level!r}")
        recipe, lookups = (
            replace(self._recipe("calibrated"), level=float(level)),
            self._lookups(["trials", "offset", *self._gaps_for_intervals()]),
        )
        ends = self._tiles(recipe, lookups)
        bounds = {
            end: self._labelled(ends[index], recipe, lookups) for index, end in enumerate(("lower", "upper"))
        }
        return xr.Dataset(bounds, attrs={"level": recipe.level})

    def _gaps_for_intervals(self) -> list[str]:
        """Only a censored source's intervals depend on its data."""
        if not self._family.censored or not self._observed.any():
            return []
        if self._source is not None or self._imputation.attrs["recipe"] is not None:
            return ["x"]
        warnings.warn(
            f"Source {self._name!r} was fitted from memory, so its gaps are unknown, and the intervals there "
            "are too high. Give its data again, as source=.",
            GipcaWarning,
            stacklevel=4,
        )
        return []

    def draw(self, count: int, seed: int, narrow: dict[int, np.ndarray], extra: np.ndarray) -> xr.DataArray:
        """`narrow` and `extra` serve as predictors directly: see `plan`."""
        recipe, lookups = self._recipe("calibrated"), self._lookups(["x", "trials", "offset"])
        kept = layout.source_nodes(self._nodes, "uncertainty")[self._name]
        donors, own = read_donors(kept), read_own_model(self._imputation)
        lends_noise = self._family.quadratic and kept.attrs["donors_are_here"]
        rows, columns, _ = parts_of(self._nodes, self._name, recipe)
        values = lazy_draws(
            rows.design,
            rows.batches,
            rows.noise,
            Features(
                columns.coefficients,
                own.coefficients,
                own.dispersion,
                np.c_[columns.dispersion, columns.entry_spread][:, : 2 * (self._format_version > 2)],
                columns.batch_effects,
                columns.batch_variances,
            ),
            plan(self._nodes, self._root.attrs["sources"].index(self._name), narrow, extra),
            Lenders(np.hstack([donors.fixed, donors.scores]), donors.places if lends_noise else None),
            recipe,
            lookups,
            count,
            seed,
            (self._token, self._root.attrs["provenance"]["fingerprint"], self._name, narrow, extra),
        )
        one = self._labelled(values[0], replace(recipe, calibrated=False), lookups)
        coords = {"draw": np.arange(1, count + 1), **one.coords}
        return xr.DataArray(values, coords, ("draw", *one.dims), self._name, one.attrs | {"seed": seed})

    def observed(self) -> xr.DataArray:
        """The data as `impute` gives them, with NaN in every gap."""
        recipe, lookups = (
            replace(self._recipe("joint"), fills=False),
            self._lookups(["x", "trials", "offset"]),
        )
        return self._labelled(self._tiles(recipe, lookups), recipe, lookups)

    def _recipe(self, missing: str) -> Recipe:
        check_choice("missing", missing, ("calibrated", "joint"))
        has_offset = "offset" in self._fitted.attrs
        calibrated = missing == "calibrated"
        # A model of format 1 goes on giving the rates that it gave.
        shares = (
            calibrated and self._fitted.attrs.get("offset") == "library_size" and self._format_version > 1
        )
        return Recipe(
            self._family,
            calibrated,
            as_counts="trials" in self._given,
            has_offset=has_offset,
            as_shares=shares,
            corrected=self._corrected,
        )

    def _lookups(self, roles: list[str]) -> dict[str, list[Lookup]]:
        """For each role that applies: the source's own values, then the caller's."""
        attrs, count = self._fitted.attrs, len(self._features)
        roles = [role for role in roles if role == "x" or role in attrs]
        needs_files = any(role == "x" or attrs[role] == "matrix" for role in roles)
        # A caller who gives the whole matrix again need not have the files.
        replaced = all(role in self._given and (self._given[role].rows >= 0).all() for role in roles)
        stored = self._stored(optional=replaced, compare="x" in roles) if needs_files else {}
        lookups: dict[str, list[Lookup]] = {}
        for role in roles:
            own = stored.get(role)
            if role in self._fitted:
                own = Lookup.by_sample(self._fitted[role].values, count)
            elif isinstance(attrs.get(role), float):
                own = Lookup.by_sample(np.full(len(self._samples), attrs[role]), count)
            if own and role in self._given:
                # For a sample that lacks the source, the caller's value comes first.
                first = replace(self._given[role], rows=np.where(self._observed, -1, self._given[role].rows))
                lookups[role] = [first, own, self._given[role]]
            else:
                lookups[role] = [lookup for lookup in (own, self._given.get(role)) if lookup]
        return lookups

    def opened(self) -> OpenedSource:
        """The source's data, with the model's features only, in their order."""
        source, columns = self._open()
        if (columns < 0).any():
            raise InputError(
                f"source {self._name!r} lacks the features {examples(self._features[columns < 0])}"
            )
        self._checked_lookups(source, columns, compare=True)
        return take_features(source, columns)

    def _open(self) -> tuple[OpenedSource, np.ndarray]:
        source, recipe = self._source, self._imputation.attrs["recipe"]
        if source is None and recipe is None:
            raise InputError(
                f"a saved model holds no data, and source {self._name!r} was fitted from memory. Pass it "
                "again, as in impute(name, source), or give its matrix of trials or offsets by keyword"
            )
        if source is None:
            source = Source(**saved_keywords(self._fitted, recipe), storage_options=self._storage_options)
        elif not isinstance(source, OpenedSource):
            source = self._completed(source)
        elif source.reading.origin is not None:
            # The file may have been saved again. If it no longer opens so, its values will tell.
            with suppress(InputError), warnings.catch_warnings():
                warnings.simplefilter("ignore", GipcaWarning)  # the fit gave them
                return self._matched(source.reading.origin)
        return self._matched(source)

    def _stored(self, *, optional: bool, compare: bool) -> dict[str, Lookup]:
        unreadable = self._source is None and self._imputation.attrs["recipe"] is None
        if not self._observed.any() or (unreadable and optional):
            return {}
        source, columns = self._open()
        # Files are known by their paths, so that a write that was cut short can be resumed.
        self._token = tokenize(self._token, source.recipe or uuid.uuid4().hex)
        lookups = self._checked_lookups(source, columns, compare=compare)
        if source.zero_samples_are_missing:
            lookups["x"] = replace(lookups["x"], rows=np.where(self._observed, lookups["x"].rows, -1))
        return lookups

    def _checked_lookups(
        self, source: OpenedSource, columns: np.ndarray, *, compare: bool
    ) -> dict[str, Lookup]:
        """Other values than the fitted ones are an error, unless the caller has passed them."""
        is_passed = self._source is not None and not isinstance(self._source, OpenedSource)
        changed = "" if is_passed else _CHANGED
        with about(f"source {self._name!r}"):
            lookups = source_lookups(source, self._samples, columns)
            if (lost := self._samples[self._observed & (lookups["x"].rows < 0)]).size:
                raise InputError(
                    f"it lacks {len(lost):,} samples that the model has it for: {examples(lost)}{changed}"
                )
            if not compare:
                return lookups
            noun, lines = changed_lines(lookups["x"], self._observed, self._imputation)
            labels = (self._samples if noun == "sample" else self._features)[lines]
            other = f"has other values than those that were fitted, as in the {noun}s {examples(labels)}"
            if len(lines) and not is_passed:
                raise InputError(f"it {other}{changed}")
        if len(lines):
            self._warn(f"{other}. They are kept, beside predictions on the scale of the fitted ones.")
        if (lost := self._features[had_features(self._imputation) & (columns < 0)]).size:
            self._warn(
                f"lacks {len(lost):,} of the model's features, so all their values are predictions: "
                f"{examples(lost)}."
            )
        return lookups

    def _warn(self, caution: str) -> None:
        warnings.warn(f"Source {self._name!r} {caution}", GipcaWarning, stacklevel=7)

    def _matched(self, source: Source | OpenedSource) -> tuple[OpenedSource, np.ndarray]:
        """With the places of the model's features. What is open already has the model's names and alleles."""
        if isinstance(source, OpenedSource):
            return source, places(source.features, source.data.shape[1], self._features, "features")
        opened = open_source(self._name, source)
        with about(f"source {self._name!r}"):
            matched, columns = match_features(opened, self._fitted)
        for caution in matched.reading.cautions[len(opened.reading.cautions) :]:
            self._warn(caution)
        return matched, columns

    def _completed(self, data: Any) -> Source:
        source = as_source(data, self._fitted)
        if "trials" in self._fitted and source.trials is None:
            return source.replace(trials=self._fitted["trials"].to_series())
        return source

    def _tiles(self, recipe: Recipe, lookups: dict[str, list[Lookup]]) -> da.Array:
        token = (self._token, self._root.attrs["provenance"]["fingerprint"], self._name, sorted(lookups))
        return lazy_tiles(*parts_of(self._nodes, self._name, recipe), lookups, token)

    def _labelled(self, values: da.Array, recipe: Recipe, lookups: dict[str, list[Lookup]]) -> xr.DataArray:
        family = self._family
        unit = (
            "count" if family.is_count or recipe.as_counts else "proportion" if family.has_trials else "value"
        )
        coords = {"sample": self._root["sample"], "feature": self._fitted["feature"]}
        attrs: dict[str, Any] = {"family": family.name, "unit": "link" if recipe.link else unit}
        if recipe.has_offset and not (known := self._has_offset(lookups["offset"])).all():
            bare = "rate" if family.is_count and not recipe.link else f"{attrs['unit']} without offset"
            coords["unit"] = xr.DataArray(np.where(known, attrs["unit"], bare).astype(object), dims="sample")
            attrs["unit"] = (
                f"{attrs['unit']}, but {bare} for samples whose offset is unknown" if known.any() else bare
            )
        if recipe.corrected:
            attrs["batch_effects"] = "removed"
        if recipe.calibrated and not np.isnan(trust := float(self._imputation["trust"])):
            attrs["expected_deviance_explained"] = trust
        return xr.DataArray(values, coords, ("sample", "feature"), self._name, attrs)

    def _has_offset(self, lookups: list[Lookup]) -> np.ndarray:
        """A stored matrix may hold a row of NaN for a sample that lacks the source, so look at those rows."""
        known = self._observed.copy()
        for lookup in lookups:
            first = replace(lookup, rows=lookup.rows[~known], columns=lookup.columns[:1])
            known[~known] = np.isfinite(first.read()[:, 0])
        return known


def _check_values(lookup: Lookup, role: str) -> None:
    if lookup.matrix.shape[1] == 1:
        values = replace(lookup, columns=lookup.columns[:1]).read()
        if np.isinf(values).any() or (role == "trials" and (values < 0).any()):
            raise InputError(f"they must be finite{' and not negative' * (role == 'trials')}")
