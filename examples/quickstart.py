"""Simulate three sources into Zarr, fit them on a local cluster, and impute the missing samples.

    python examples/quickstart.py

It needs no data and no extras, and leaves nothing behind.
"""

import tempfile
from pathlib import Path

import numpy as np
from distributed import Client, LocalCluster

import gipca_dask as gd


def imputation_errors(simulation, model, name):
    """The root mean squared error on the hidden samples: of the model, and of each feature's mean."""
    truth = simulation.truth[name]
    hidden = truth["sample"].values[~truth["observed"].values]
    data = simulation.complete(name)
    if truth.attrs["family"] == "binomial":
        data = data / 100  # a binomial source is imputed as proportions, and these have 100 trials
    guesses = (model.impute(name).sel(sample=hidden), data.drop_sel(sample=hidden).mean("sample"))
    return [float(np.sqrt(((guess - data.sel(sample=hidden)) ** 2).mean())) for guess in guesses]


def main():
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster),
    ):
        print("Simulating and fitting on two workers. The first run also compiles the kernels.\n", flush=True)
        simulation = gd.simulate(4, samples=1000, features=200, missing=0.1, out=Path(folder) / "data.zarr")
        model = gd.fit(simulation.sources)
        print(model)

        print("\nError on the 10% of samples that lack each source (root mean square):")
        print(f"{'source':<10}{'GIPCA':>10}{'mean imputation':>18}")
        for name in model.sources:
            ours, of_mean = imputation_errors(simulation, model, name)
            print(f"{name:<10}{ours:>10.3f}{of_mean:>18.3f}")
        print("Most of what remains is each source's own structure and noise, which no other source holds.")


if __name__ == "__main__":  # the workers import this file again
    main()
