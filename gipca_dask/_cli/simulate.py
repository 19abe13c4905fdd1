"""`gipca simulate`: write one of the paper's scenarios to Zarr."""

import argparse
import shlex
from pathlib import PurePosixPath
from typing import TYPE_CHECKING, Any

from gipca_dask._cli.cluster import add_cluster_options, cluster_client
from gipca_dask._cli.flags import add_json_option, add_overwrite_option, given
from gipca_dask._cli.terminal import print_result

if TYPE_CHECKING:
    from gipca_dask._simulation.simulate import Simulation

_SETTINGS = ("scenario", "samples", "features", "missing", "joint_scale", "seed", "noise_seed")


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "simulate",
        help="write simulated sources, with their truth, to Zarr",
        description="Draw one of the five scenarios of Zhu, Li and Lock at any size, out of core, and print "
        "the command that fits it.",
    )
    parser.add_argument("--out", required=True, metavar="STORE", help="the Zarr store to write")
    parser.add_argument(
        "--scenario",
        type=int,
        metavar="N",
        help="1: two Gaussian sources (default); 2: Gaussian, Poisson; 3: Gaussian, binomial; "
        "4: Gaussian, Poisson, binomial; 5: Poisson, binomial",
    )
    parser.add_argument("--samples", type=int, metavar="N", help="default 200")
    parser.add_argument(
        "--features", type=int, nargs="+", metavar="N", help="one number, or one per source; default 150"
    )
    parser.add_argument(
        "--missing", type=float, metavar="SHARE", help="of the samples that lack each source; default 0.05"
    )
    parser.add_argument("--joint-scale", type=float, metavar="X", help="factor on the joint signal")
    parser.add_argument("--seed", type=int, metavar="N", help="fixes the truth; default 0")
    parser.add_argument(
        "--noise-seed", type=int, metavar="N", help="other noise and missing rows at the same truth"
    )
    add_overwrite_option(parser)
    add_json_option(parser)
    add_cluster_options(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from gipca_dask._model.export import check_output, is_url, shown
    from gipca_dask._simulation.simulate import simulate

    check_output(arguments.out, overwrite=arguments.overwrite)
    with cluster_client(arguments) as client:
        settings = given(arguments, *_SETTINGS)
        simulation = simulate(**settings, out=arguments.out, overwrite=arguments.overwrite, client=client)
    store = shown(arguments.out) if is_url(arguments.out) else str(PurePosixPath(arguments.out))
    command = _fit_command(simulation, store)
    sources = {
        name: {
            "path": f"{store}/{name}",
            "family": truth.attrs["family"],
            "samples": int(truth["observed"].sum()),
            "features": truth.sizes["feature"],
        }
        for name, truth in simulation.truth.items()
    }
    summary = {"out": store, "sources": sources, "truth": f"{store}/truth", "fit_command": command}
    print_result(arguments, summary, f"{simulation}\nWritten to {store}. Fit it with:\n\n{command}")


def _fit_command(simulation: "Simulation", store: str) -> str:
    words = ["gipca", "fit"]
    for name, truth in simulation.truth.items():
        words += ["--source", f"{name}={store}/{name},family={truth.attrs['family']}"]
    rank = str(simulation.joint_rank)
    return shlex.join([*words, "--joint-rank", rank, "--individual-rank", rank, "--out", "model.zarr"])
