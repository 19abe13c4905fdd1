"""What a command writes: checked before the work, and written once each, however often the job is run."""

import argparse
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from functools import partial
from operator import attrgetter, methodcaller
from typing import TYPE_CHECKING, Any

from gipca_dask._cli.flags import Countdown, given, named, storage_options, unknown
from gipca_dask._cli.sources import sample_table, table_paths
from gipca_dask._errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from distributed import Client

    from gipca_dask._model.model import Model


def add_result_options(parser: Any) -> None:
    parser.add_argument(
        "--scores", metavar="PATH", help="write all the scores as one table (.csv, .tsv, .gz)"
    )
    parser.add_argument(
        "--embedding",
        metavar="PATH",
        help="write the samples' coordinates for neighbours, UMAP and clustering",
    )
    parser.add_argument("--score-errors", metavar="PATH", help="write the joint scores' standard errors")
    parser.add_argument(
        "--weights",
        action="append",
        metavar="NAME=PATH",
        help="write the weights that rank a source's features",
    )
    parser.add_argument(
        "--imputed", action="append", metavar="NAME=PATH", help="write a source with its gaps filled"
    )
    parser.add_argument(
        "--classified",
        action="append",
        metavar="NAME=PATH",
        help="write a categorical source's levels, with the most probable in its gaps",
    )
    parser.add_argument(
        "--interval", action="append", metavar="NAME=PATH", help="write a source's prediction intervals"
    )
    add_level_option(parser)
    parser.add_argument(
        "--draws", action="append", metavar="NAME=STORE", help="write a source's multiple imputations to Zarr"
    )
    parser.add_argument("--draw-count", type=int, metavar="N", help="how many imputations; by default 20")
    parser.add_argument("--draw-seed", type=int, metavar="N", help="their seed; by default 0")
    parser.add_argument(
        "--draw-predictors", metavar="TABLE", help="columns for the draws to agree with, such as an outcome"
    )


def add_level_option(parser: Any) -> None:
    parser.add_argument("--level", type=float, help="the intervals' coverage, between 0 and 1")


@dataclass(frozen=True)
class _Output:
    location: str
    recipe: str  # what it holds
    single_file: bool
    write: Callable[["Model"], None]


class Results:
    def __init__(self, arguments: argparse.Namespace, countdown: Countdown | None = None) -> None:
        self._arguments = arguments
        self._countdown = countdown or Countdown(None)
        self._storage = storage_options(arguments)
        self._outputs: list[_Output] = []
        self._client: Client | None = None

    @property
    def is_empty(self) -> bool:
        return not self._outputs

    def add_model(self, location: str) -> None:
        def save(model: "Model") -> None:
            model.save(location, overwrite=self._arguments.overwrite, storage_options=self._storage)

        if location.lower().endswith((".csv", ".tsv", ".gz")):
            raise InputError(
                f"A model is a Zarr store, not {location}. For a table, use --scores or --imputed."
            )
        self._outputs.append(_Output(location, "model", False, save))

    def add_array(self, location: str, recipe: str, make: Callable[["Model"], Any]) -> None:
        from gipca_dask._model.export import is_table, write

        def write_array(model: "Model") -> None:
            write(
                make(model),
                location,
                overwrite=self._arguments.overwrite,
                client=self._client,
                time_limit=self._countdown.remaining(),
                storage_options=self._storage,
            )

        self._outputs.append(_Output(location, recipe, is_table(location), write_array))

    def add_frame(self, location: str, recipe: str, make: Callable[["Model"], "pd.DataFrame"]) -> None:
        from gipca_dask._model.export import check_is_table

        check_is_table(location)
        self.add_array(location, recipe, make)

    def add_stability(self, location: str) -> None:
        refits = given(self._arguments, "refits")

        def measure(model: "Model") -> "pd.DataFrame":
            return model.stability(**refits, client=self._client).to_dataframe()

        self.add_frame(location, "stability" + "".join(f" over {n} refits" for n in refits.values()), measure)

    def _add_draws(self, pairs: list[tuple[str, str]]) -> None:
        from gipca_dask._model.export import is_table, stamp
        from gipca_dask._sources.tables.sample_table import check_readable

        flags = given(self._arguments, "draw_count", "draw_seed")
        options = {flag.removeprefix("draw_"): value for flag, value in flags.items()}
        text, columns = self._arguments.draw_predictors, ""
        if (options or text) and not pairs:
            raise InputError("--draw-count, --draw-seed and --draw-predictors need --draws.")
        if (table := sample_table(text, self._arguments)) is not None:
            check_readable(table)
            columns = f", on {stamp(table.data, self._storage)}{text.removeprefix(table.data)}"
        if options.get("count", 1) < 1 or options.get("seed", 0) < 0:
            raise InputError("--draw-count must be at least 1, and --draw-seed at least 0.")
        for name, location in pairs:
            if is_table(location):
                raise InputError(f"Draws have three dimensions, so they need a Zarr store, not {location}.")
            recipe = f"draws of {name}" + "".join(f", {key} {value}" for key, value in options.items())
            self.add_array(
                location, recipe + columns, methodcaller("draw", name, predictors=table, **options)
            )

    def add_interval(self, location: str, name: str, **companions: Any) -> None:
        level = given(self._arguments, "level")
        if level and not 0 < level["level"] < 1:
            raise InputError(f"--level must lie between 0 and 1, such as 0.9, not {level['level']}.")
        recipe = f"intervals of {name}" + (f" at {level['level']}" if level else "")
        self.add_array(location, recipe, lambda model: model.interval(name, **level, **companions))

    def add_scores(self, location: str) -> None:
        self.add_array(location, "scores", _all_scores)

    def add_tables(self, sources: Collection[str]) -> None:
        """Those that `add_result_options` offers."""
        arguments = self._arguments
        if arguments.scores is not None:
            self.add_scores(arguments.scores)
        if arguments.embedding is not None:
            self.add_array(arguments.embedding, "embedding", attrgetter("embedding"))
        if arguments.score_errors is not None:
            self.add_array(arguments.score_errors, "errors of the joint scores", _score_errors)
        for name, location in self._by_source("weights", sources):
            self.add_array(location, f"weights of {name}", methodcaller("weights", name))
        self._add_draws(self._by_source("draws", sources))
        for name, location in self._by_source("imputed", sources):
            self.add_array(location, f"imputation of {name}", methodcaller("impute", name))
        for name, location in self._by_source("classified", sources):
            self.add_frame(location, f"classes of {name}", methodcaller("classify", name))
        for name, location in self._by_source("interval", sources):
            self.add_interval(location, name)

    def _by_source(self, flag: str, sources: Collection[str]) -> list[tuple[str, str]]:
        pairs = [named(text, f"--{flag}", "NAME=PATH") for text in getattr(self._arguments, flag) or []]
        pairs = pairs or list(getattr(self._arguments, f"job_{flag}", {}).items())
        for name, _ in pairs:
            if name not in sources:
                raise unknown(name, sources, "one of the sources")
        return pairs

    def add_report(self, location: str, recipe: str, metadata: Any, **annotations: Any) -> None:
        from gipca_dask._report import write_report

        def write(model: "Model") -> None:
            overwrite = self._arguments.overwrite
            write_report(model, location, metadata, overwrite, **annotations, storage_options=self._storage)

        self._outputs.append(_Output(location, recipe, True, write))

    def check(self, inputs: Iterable[str | None]) -> None:
        from gipca_dask._model.export import OutputLedger, check_apart, check_output

        checkpoint = getattr(self._arguments, "checkpoint", None)
        locations = [output.location for output in self._outputs]
        check_apart(locations if checkpoint is None else [*locations, checkpoint], self._storage)
        self._ledger = OutputLedger(checkpoint, self._storage)
        paths = [path for path in inputs if path]
        paths += table_paths(getattr(self._arguments, "draw_predictors", None))
        for output in self._outputs:
            check_output(
                output.location,
                overwrite=self._arguments.overwrite
                or bool(self._ledger.wrote(output.location, output.recipe)),
                single_file=output.single_file,
                inputs=paths,
                storage_options=self._storage,
            )

    def write(self, model: "Model", client: "Client | None") -> tuple[list[dict[str, Any]], str]:
        """Write what is not there yet. Returns an account for `--json`, and one in words."""
        from gipca_dask._model.export import shown

        account, self._client = [], client
        for output in self._outputs:
            write = partial(output.write, model)
            fresh = self._ledger.write_once(
                output.location, output.recipe, model.provenance["fingerprint"], write
            )
            account.append({"path": shown(output.location), "content": output.recipe, "written": fresh})
        lines = [f"{'Wrote' if entry['written'] else 'Already there:'} {entry['path']}" for entry in account]
        return account, "\n".join(lines)


def _all_scores(model: "Model") -> "xr.DataArray":
    import xarray as xr

    return xr.DataArray(model.score_table())


def _score_errors(model: "Model") -> "xr.DataArray":
    return model.joint_score_errors.assign_coords(component=model._component_names())
