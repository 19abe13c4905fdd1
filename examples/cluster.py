"""An out-of-core fit on a Dask cluster: the data go from Zarr to the workers, and never to this process.

    python examples/cluster.py FOLDER [--samples 20000] [--features 2000] [--scheduler ADDRESS]

It simulates its own data into FOLDER, which must be new and which every worker must see. Without
--scheduler it starts two local workers of 1 GB each. It needs no extras.
"""

import argparse
import logging
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from distributed import Client, LocalCluster

import gipca_dask as gd


def connect(scheduler, stack):
    if scheduler is None:
        # A Dask port runs any code sent to it, so nothing listens beyond this machine.
        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        scheduler = stack.enter_context(
            LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="1GB", **local)
        )
    return stack.enter_context(Client(scheduler))


def loss_over_oracle(simulation, model, name):
    """The imputation's error on the link scale, over that of the true joint structure. 1 is the best."""
    truth = simulation.truth[name]
    hidden = truth["sample"].values[~truth["observed"].values]
    link = simulation.link(name).sel(sample=hidden)
    ours, best = (
        float(((guess.sel(sample=hidden) - link) ** 2).sum())
        for guess in (model.predict(name, scale="link"), simulation.oracle(name))
    )
    return np.sqrt(ours / best)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="a new folder for the data and the results")
    parser.add_argument("--samples", type=int, default=20_000)
    parser.add_argument("--features", type=int, default=2000, help="of each of the two sources")
    parser.add_argument("--scheduler", help="the address of a running Dask scheduler")
    arguments = parser.parse_args()
    folder = arguments.folder
    if folder.exists():
        parser.error(f"{folder} exists: choose another folder")
    logging.basicConfig(format="%(asctime)s %(message)s")
    logging.getLogger("gipca_dask").setLevel(logging.INFO)

    with ExitStack() as stack:
        client = connect(arguments.scheduler, stack)
        data = folder / "data.zarr"
        simulation = gd.simulate(
            5, samples=arguments.samples, features=arguments.features, out=data, client=client
        )
        # Your own stores would go here. Only their paths travel to the workers.
        sources = {
            "poisson": gd.Source(data / "poisson", family="poisson"),
            "binomial": gd.Source(data / "binomial", family="binomial", trials=100),
        }
        model = gd.fit(sources, client=client, checkpoint=folder / "checkpoint")
        model.save(folder / "model.zarr")
        gd.write(model.impute("poisson"), folder / "poisson_imputed.zarr", client=client)
        print(model)
        print()
        for name in model.sources:
            ratio = loss_over_oracle(simulation, model, name)
            print(f"{name}: the imputation's error is {ratio:.3f} times the oracle's")


if __name__ == "__main__":  # the workers import this file again
    main()
