"""What a command writes: checked before the work, and written once each, however often the job is run."""

import argparse
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from gipca_dask._cli.flags import Countdown, given, named, storage_options, unknown
from gipca_dask._cli.sources import sample_table
from gipca_dask._errors import InputError

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

    from gipca_dask._model.model import Model


def add_result_options(parser: Any) -> None:
    parser.add_argument(
        "--scores", metavar="PATH", help="write all the scores as one table (.csv, .tsv, .gz)"
    )
    parser.add_argument(
        "--imputed", action="append", metavar="NAME=PATH", help="write a source with its gaps filled"
    )
    parser.add_argument(
        "--interval", action="append", metavar="NAME=PATH", help="write a source's prediction intervals"
    )
    add_level_option(parser)


def add_level_option(parser: Any) -> None:
    parser.add_argument("--level", type=float, help="the intervals' coverage, between 0 and 1")


@dataclass(frozen=True)
class _Output:
    location: str
    recipe: str  # what it holds
    single_file: bool
    write: Callable[["Model", "Client | None"], None]


class Results:
    def __init__(self, arguments: argparse.Namespace, countdown: Countdown | None = None) -> None:
        self._arguments = arguments
        self._countdown = countdown or Countdown(None)
        self._storage = storage_options(arguments)
        self._outputs: list[_Output] = []

    @property
    def is_empty(self) -> bool:
        return not self._outputs

    def add_model(self, location: str) -> None:
        def save(model: "Model", _client: "Client | None") -> None:
            model.save(location, overwrite=self._arguments.overwrite, storage_options=self._storage)

        if location.lower().endswith((".csv", ".tsv", ".gz")):
            raise InputError(
                f"A model is a Zarr store, not {location}. For a table, use --scores or --imputed."
            )
        self._outputs.append(_Output(location, "model", False, save))

    def add_array(self, location: str, recipe: str, make: Callable[["Model"], Any]) -> None:
        from gipca_dask._model.export import is_table, write

        def write_array(model: "Model", client: "Client | None") -> None:
            write(
                make(model),
                location,
                overwrite=self._arguments.overwrite,
                client=client,
                time_limit=self._countdown.remaining(),
                storage_options=self._storage,
            )

        self._outputs.append(_Output(location, recipe, is_table(location), write_array))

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
        for name, location in self._by_source("--imputed", arguments.imputed, "job_imputed", sources):
            self.add_array(location, f"imputation of {name}", partial(_imputed, name))
        for name, location in self._by_source("--interval", arguments.interval, "job_intervals", sources):
            self.add_interval(location, name)

    def _by_source(
        self, flag: str, texts: list[str] | None, in_job: str, sources: Collection[str]
    ) -> list[tuple[str, str]]:
        pairs = [named(text, flag, "NAME=PATH") for text in texts or []]
        pairs = pairs or list(getattr(self._arguments, in_job, {}).items())
        for name, _ in pairs:
            if name not in sources:
                raise unknown(name, sources, "one of the sources")
        return pairs

    def add_report(self, location: str, metadata: str | None) -> None:
        from gipca_dask._model.export import stamp
        from gipca_dask._report import write_report
        from gipca_dask._sources.sample_table import check_readable

        table = sample_table(metadata, self._arguments)
        if table is not None:
            check_readable(table)  # now, and not after a long fit

        def write(model: "Model", _client: "Client | None") -> None:
            write_report(model, location, table, self._arguments.overwrite, storage_options=self._storage)

        recipe = "report"
        if metadata is not None and table is not None:
            recipe += f" on metadata {stamp(table.data, self._storage)}{metadata.removeprefix(table.data)}"
        self._outputs.append(_Output(location, recipe, True, write))

    def check(self, inputs: Iterable[str | None]) -> None:
        from gipca_dask._model.export import OutputLedger, check_apart, check_output

        checkpoint = getattr(self._arguments, "checkpoint", None)
        locations = [output.location for output in self._outputs]
        check_apart(locations if checkpoint is None else [*locations, checkpoint], self._storage)
        self._ledger = OutputLedger(checkpoint, self._storage)
        paths = [path for path in inputs if path]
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

        account = []
        for output in self._outputs:
            write = partial(output.write, model, client)
            fresh = self._ledger.write_once(
                output.location, output.recipe, model.provenance["fingerprint"], write
            )
            account.append({"path": shown(output.location), "content": output.recipe, "written": fresh})
        lines = [f"{'Wrote' if entry['written'] else 'Already there:'} {entry['path']}" for entry in account]
        return account, "\n".join(lines)


def _imputed(name: str, model: "Model") -> "xr.DataArray":
    return model.impute(name)


def _all_scores(model: "Model") -> "xr.DataArray":
    import numpy as np
    import xarray as xr

    parts = {"joint": model.joint_scores}
    parts |= {f"{name}_individual": model[name]["individual_scores"] for name in model.sources}
    labels = [f"{prefix}_{number + 1}" for prefix, part in parts.items() for number in range(part.shape[1])]
    return xr.DataArray(
        np.hstack([part.values for part in parts.values()]),
        coords={"sample": model.joint_scores["sample"].values, "component": np.array(labels, dtype=object)},
    )
