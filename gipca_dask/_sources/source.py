"""What the user says about one source."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gipca_dask._errors import InputError, about, check_choice
from gipca_dask._io.locations import Location, StorageOptions, shown
from gipca_dask._io.matrices.labelled import examples, suggestion
from gipca_dask._io.read_options import ReadOptions, count, flag, names, parsed
from gipca_dask._io.readers.bismark import is_coverage_file
from gipca_dask._io.readers.formats import Input, is_file_list, is_location
from gipca_dask._sources.tables.labels import spelled
from gipca_dask._sources.tables.renaming import RENAMING_OPTIONS, Renaming

CATEGORICAL = "categorical"
FAMILIES = ("gaussian", "poisson", "binomial", "bernoulli", "negative_binomial", CATEGORICAL)
CRITERIA = ("deviance", "variance", "variance_over_mean")
LIBRARY_SIZE = "library_size"
_FAMILY_NAMES = {"normal": "gaussian", "binary": "bernoulli", "nb": "negative_binomial", "counts": "poisson"}
_FAMILY_NAMES |= dict.fromkeys(("multinomial", "factor", "ordinal", "nominal"), CATEGORICAL)
_OWN_OPTIONS = (
    "trials",
    "offset",
    "dispersion",
    "top_features",
    "select_by",
    "trials_layer",
    "offset_obs",
    "keep_features",
    "keep_var",
    "zero_samples",
    "censored",
    "columns",
    "batch",
)
# Of a source in parts. All its parts have the same of the first, and none has its own of the second.
_COMMON = ("family", "dispersion", "zero_samples", "censored", "columns")
_OF_THE_WHOLE = ("top_features", "select_by", "batch")


class Source:
    """One assay: a table of samples × features, and the kind of values in it. It is read only when used.

    Parameters
    ----------
    data
        A path or URL, or a DataFrame, DataArray, AnnData, or NumPy, SciPy sparse, Dask or Zarr array. NaN is
        a missing value. Samples are matched between sources by their ids, or by position if they have none. A
        dict is one source in parts with different samples, such as one file for each lab. Their features are
        united by name. A part may be a `Source`, whose own options override those given here.
    family
        The kind of values: "gaussian", "poisson", "binomial", "bernoulli", "negative_binomial", or
        "categorical" for a table of words or codes. Genotypes, Bismark files and stores that record a family
        need none.
    trials
        For a binomial source, what each count is out of, such as the coverage of a methylation site. Give a
        number, one value for each sample, or a matrix in any form that `data` takes.
    offset
        A known term that is added on the link scale, such as the log of each sample's sequencing depth.
        "library_size" computes that from the counts. Or give a number, one value for each sample, or a
        matrix.
    dispersion
        The noise of a Gaussian or negative binomial source. It is estimated for each "feature", or once for
        the "source", or fixed at a number.
    top_features
        Keep only this many features, the most informative.
    select_by
        What `top_features` ranks by: "deviance", "variance" or "variance_over_mean".
    keep_features
        Keep only these features: a list or a file of names, or a boolean mask.
    keep_var
        Keep only the features that are true in this column of `var`, such as "highly_variable".
    zero_samples
        Whether a sample whose values are all zero is "observed", which is the default, or "missing".
    censored
        For a Gaussian source, True says that a gap in a measured sample means "too low to detect".
    columns
        For a categorical source, the columns of the table to fit. By default all are.
    batch
        This source's batches, in place of those that `fit` is given, and in the same forms. The parts of a
        source are its batches, unless you give others or `batch=False`.
    trials_layer
        The layer or variable of `data` that holds the trials.
    offset_obs
        The column of `obs` that holds the offset.
    storage_options
        Options for fsspec, such as keys, for URLs. They reach the workers, and are never saved or shown.
    scratch
        A folder that all workers see, for converted copies of large files. The default is the environment
        variable GIPCA_SCRATCH, and then a temporary folder.
    **options
        How to read `data`, such as `features_in_rows`, `layer`, `modality` or `delimiter`: the manual's page
        "Inputs" lists them all. `id_replace`, `id_pattern`, `id_length` and `id_map` change the sample ids.

    Examples
    --------
    >>> counts = pd.DataFrame({"CD3E": [5, 0], "MS4A1": [0, 7]}, index=["cell_1", "cell_2"])
    >>> rna = gd.Source(counts, "poisson", offset="library_size")
    >>> rna.family
    'poisson'
    """

    def __init__(
        self,
        data: Any,
        family: str | None = None,
        *,
        trials: Any = None,
        offset: Any = None,
        dispersion: str | float = "feature",
        top_features: int | None = None,
        select_by: str | None = None,
        keep_features: Any = None,
        keep_var: str | None = None,
        zero_samples: str | None = None,
        censored: bool | None = None,
        columns: Iterable[str] | str | None = None,
        batch: Any = None,
        trials_layer: str | None = None,
        offset_obs: str | None = None,
        storage_options: StorageOptions = None,
        scratch: Location | None = None,
        **options: Any,
    ) -> None:
        self.data = data
        self.family = None if family is None else checked_family(family)
        self.trials = _number_or_data("trials", trials)
        self.offset = _number_or_data("offset", offset)
        self.dispersion = _dispersion(dispersion)
        self.top_features = None if top_features is None else parsed("top_features", top_features, count)
        self.select_by = select_by
        self.keep_features: Any = None if keep_features is None else _feature_list(keep_features)
        self.keep_var = None if keep_var is None else str(keep_var)
        self.zero_samples = zero_samples
        self.censored = None if censored is None else parsed("censored", censored, flag)
        self.columns = None if columns is None else list(parsed("columns", columns, names))
        self.batch = batch
        self.trials_layer = None if trials_layer is None else str(trials_layer)
        self.offset_obs = None if offset_obs is None else str(offset_obs)
        self.storage_options = storage_options
        self.scratch = scratch
        self.renaming = Renaming.take_from(options)
        others = ("family", *_OWN_OPTIONS, *RENAMING_OPTIONS, "storage_options", "scratch")
        self.options = ReadOptions.parse(options, others)
        if self.in_parts:
            self.data = _checked_parts(data)
            self._take_from_parts()
        self._check()

    @property
    def in_parts(self) -> bool:
        if not isinstance(self.data, dict):
            return False
        return self.family not in (None, CATEGORICAL) or not any(map(_is_column, self.data.values()))

    def _take_from_parts(self) -> None:
        if isinstance(self.batch, str) and self.batch.lower() == "false":
            self.batch = False
        shared = self.keywords()
        for key, part in self.data.items():
            own = part.keywords()
            for name in own.keys() & _OF_THE_WHOLE:
                raise InputError(f"part {key!r}: give {name}= to the whole source, and not to a part")
            for name in own.keys() & _COMMON:
                if shared.setdefault(name, own[name]) != own[name]:
                    raise InputError(
                        f"a source has one {name}: part {key!r} has {own[name]!r}, and not {shared[name]!r}"
                    )
                setattr(self, name, own[name])
            self.scratch = self.scratch or part.scratch
        for name in ("trials", "offset"):
            if isinstance(getattr(self, name), list | tuple | np.ndarray):
                raise InputError(
                    f"{name} for several parts must be labelled by sample, or given to each part"
                )

    def parts(self) -> dict[str, "Source"]:
        """Each with the options that it has from the whole. A source that is not in parts has none."""
        if not self.in_parts:
            return {}
        choosing = ("data", "keep_features", "keep_var", *_OF_THE_WHOLE)
        shared = {name: value for name, value in self.keywords().items() if name not in choosing}
        parts = {}
        for key, part in self.data.items():
            own = part.keywords()
            for rivals in (("trials", "trials_layer"), ("offset", "offset_obs"), ("layer", "obsm")):
                if own.keys() & rivals:
                    own = dict.fromkeys(rivals) | own
            with about(f"part {key!r}"):
                parts[key] = Source(
                    **shared | own, storage_options=part.storage_options or self.storage_options
                )
        return parts

    def _check(self) -> None:
        if self.batch is False and not self.in_parts:
            raise InputError("batch=False says that a source's parts are not batches, and this one has none")
        if self.batch is not None and self.batch is not False and self.family == CATEGORICAL:
            raise InputError("a categorical source has no batch effects, so it takes no batch")
        if isinstance(self.trials, float) and self.trials <= 0:
            raise InputError(f"trials must be above 0, not {self.trials:g}")
        if self.trials is not None and self.trials_layer is not None:
            raise InputError("give trials or trials_layer, not both")
        if self.offset is not None and self.offset_obs is not None:
            raise InputError("give offset or offset_obs, not both")
        if self.censored and self.family not in (None, "gaussian"):
            raise InputError(f"censored=True is for gaussian values, and this source is {self.family}")
        if self.columns is not None and self.family not in (None, CATEGORICAL):
            raise InputError("columns= is for a categorical source. For this one, use keep_features=")
        if self.top_features == 0:
            raise InputError("top_features must be 1 or more")
        if self.select_by is not None and self.select_by not in CRITERIA:
            raise InputError(f"unknown select_by {self.select_by!r}. {suggestion(self.select_by, CRITERIA)}")
        if self.select_by is not None and self.top_features is None:
            raise InputError("select_by needs top_features, the number of features to keep")
        if self.zero_samples is not None:
            check_choice("zero_samples", self.zero_samples, ("observed", "missing"))
        if self.storage_options is not None and not isinstance(self.storage_options, Mapping):
            raise InputError("storage_options must be a dict")

    @property
    def library_size(self) -> bool:
        return isinstance(self.offset, str) and self.offset == LIBRARY_SIZE

    def keywords(self) -> dict[str, Any]:
        """The arguments that make this source, but for the storage options and the scratch folder."""
        own = {name: getattr(self, name) for name in ("data", "family", *_OWN_OPTIONS)}
        if self.dispersion == "feature":
            del own["dispersion"]
        own = {name: value for name, value in own.items() if value is not None or name == "data"}
        return own | self.renaming.given() | self.options.given()

    def replace(self, **changes: Any) -> "Source":
        """A copy of the source with some arguments changed.

        Parameters
        ----------
        **changes
            The arguments of `Source` to change, with their new values.

        Examples
        --------
        >>> sources["rna"].replace(family="negative_binomial").family
        'negative_binomial'
        """
        private = {"storage_options": self.storage_options, "scratch": self.scratch}
        return Source(**{**self.keywords(), **private, **changes})

    def recipe(self) -> dict[str, Any] | None:
        """JSON keywords that read the same files again, or None if some of the source is in memory."""
        keywords = self._printable()
        keywords.pop("batch", None)  # a model keeps the batches themselves
        held = [keywords.get(name, 0.0) for name in ("trials", "offset")]
        on_disk = is_location(self.data) or is_file_list(self.data)
        if self.in_parts:
            recipes = {key: recipe for key, part in self.data.items() if (recipe := part.recipe())}
            keywords["data"] = {key: {"path": one.pop("data"), **one} for key, one in recipes.items()}
            on_disk = len(recipes) == len(self.data)
        return keywords if on_disk and all(isinstance(value, str | float) for value in held) else None

    def _input(self) -> Input:
        return Input.of(self.data, self.options.format, self.storage_options)

    def _printable(self) -> dict[str, Any]:
        keywords = self.keywords()
        # A bare word for the batch is a column of obs.
        batch = ["batch"] * (is_location(self.batch) and "/" in str(self.batch))
        for name in (
            "data",
            "trials",
            "keep_features",
            "id_map",
            *batch,
            *["offset"] * (not self.library_size),
        ):
            value: Any = keywords.get(name)
            if is_location(value):
                keywords[name] = shown(value)
            elif is_file_list(value) and name != "keep_features":
                keywords[name] = [shown(item) for item in value]
        return keywords

    def __repr__(self) -> str:
        return f"Source({', '.join(f'{name}={_brief(value)}' for name, value in self._printable().items())})"


def _is_column(value: Any) -> bool:
    """A table of categories may be a dict of its columns, which are not parts."""
    if is_file_list(value):
        return not all(is_coverage_file(str(item)) for item in value)
    return isinstance(value, list | tuple) or getattr(value, "ndim", None) == 1


def _checked_parts(given: dict[Any, Any]) -> dict[str, Source]:
    """A part is data, a `Source`, or its keywords with the data as "path", as in a job file."""
    parts: dict[str, Source] = {}
    for key, part in given.items():
        if not (name := spelled(key)) or name in parts:
            raise InputError(f"each part needs a name of its own, and one is called {key!r}")
        with about(f"part {name!r}"):
            if isinstance(part, dict) and "path" in part:
                part = Source(part["path"], **{k: v for k, v in part.items() if k not in ("path", "data")})
            elif part is None or isinstance(part, int | float):
                raise InputError(f"a dict holds the parts of a source, and {part!r} is not data")
            if isinstance(part.data if isinstance(part, Source) else part, dict):
                raise InputError("a part cannot be in parts itself")
            parts[name] = part if isinstance(part, Source) else Source(part)
    if not parts:
        raise InputError("the dict of parts is empty")
    return parts


def _brief(value: object) -> str:
    if isinstance(value, dict) and all(isinstance(part, Source) for part in value.values()):
        return f"<parts {examples(value, 6)}>"
    if hasattr(value, "shape"):
        return f"<{type(value).__name__} {' × '.join(map(str, value.shape))}>"
    small = isinstance(value, str | int | float) or (isinstance(value, list) and len(str(value[:6])) < 200)
    return repr(value) if small and len(repr(value)) < 500 else f"<{type(value).__name__}>"


def checked_family(family: object) -> str:
    name = str(family).lower().replace("-", "_").replace(" ", "_")
    if name not in FAMILIES:
        raise InputError(f"unknown family {family!r}. {suggestion(_FAMILY_NAMES.get(name, name), FAMILIES)}")
    return name


def _feature_list(value: Any) -> Any:
    """A path; or a list, of names as text or of one flag for each feature."""
    if is_location(value) and "|" not in str(value):
        return value
    if isinstance(value, str):
        value = [name for name in value.split("|") if name]
    elif (
        isinstance(value, pd.Series)
        and pd.api.types.is_bool_dtype(value)
        and not isinstance(value.index, pd.RangeIndex)
    ):
        value = value.index[value.fillna(False).to_numpy(bool)]
    items = list(value.tolist() if hasattr(value, "tolist") else value) if isinstance(value, Iterable) else []
    if not items:
        raise InputError("keep_features must name a feature or more: a list, or the path of a file of names")
    flags = all(isinstance(item, bool | np.bool_) for item in items)
    return [bool(item) if flags else str(item) for item in items]


def _as_number(value: Any) -> float | None:
    if isinstance(value, str | int | float) or getattr(value, "shape", None) == ():
        try:
            return float(value)
        except ValueError:
            return None
    return None


def _number_or_data(name: str, value: Any) -> Any:
    number = _as_number(value)
    if number is not None and not np.isfinite(number):
        raise InputError(f"{name} must be finite, not {number}")
    return value if number is None else number


def _dispersion(value: Any) -> str | float:
    if isinstance(value, str) and value in ("feature", "source"):
        return value
    number = _as_number(value)
    if number is None or not 0 < number < np.inf:
        raise InputError(f"dispersion must be 'feature', 'source' or a number above 0, not {_brief(value)}")
    return number
