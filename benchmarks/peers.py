"""Other tools, called the way their documentation advises. They come with the `bench` extra."""

import contextlib
import io

import numpy as np
from scipy import special


def mofa(arrays, families, factors):
    """mofapy2 in its fast mode, without spike-and-slab. Returns each source's predicted means.

    The arrays have a row for every sample, NaN where it is missing. Counts are log-transformed.
    """
    from mofapy2.run.entry_point import entry_point

    views = [np.log1p(x) if family == "poisson" else x for x, family in zip(arrays, families, strict=True)]
    likelihoods = ["bernoulli" if family == "bernoulli" else "gaussian" for family in families]
    with contextlib.redirect_stdout(io.StringIO()):
        run = entry_point()
        run.set_data_options()
        run.set_data_matrix([[view.copy()] for view in views], likelihoods=likelihoods)
        run.set_model_options(factors=factors, spikeslab_weights=False, ard_weights=True)
        run.set_train_options(convergence_mode="fast", seed=1, quiet=True)
        run.build()
        run.run()
    scores, predictions = run.model.nodes["Z"].getExpectation(), []
    for view, family, loadings in zip(views, families, run.model.nodes["W"].getExpectation(), strict=True):
        signal = scores @ loadings.T
        centred = signal + np.nanmean(view, axis=0)
        predictions.append(
            {"bernoulli": special.expit(signal), "poisson": np.expm1(centred)}.get(family, centred)
        )
    return predictions


def glmpca_means(counts, rank):
    """glmpca with its own offset, the log of each sample's mean count. Returns the fitted means."""
    from glmpca.glmpca import glmpca

    np.random.seed(0)
    fit = glmpca(counts.T.astype(float), rank, fam="poi", ctl={"maxIter": 1000, "eps": 1e-5})
    theta = fit["factors"] @ fit["loadings"].T + fit["coefX"].T + np.log(counts.mean(axis=1))[:, None]
    return np.exp(theta)


def kernel_ridge(arrays, families, target):
    """One linear kernel per other source, on standardised features; the ridge is chosen by leave-one-out."""
    kernel = 0
    for k, (x, family) in enumerate(zip(arrays, families, strict=True)):
        if k != target:
            z = np.log1p(x) if family == "poisson" else x
            z = np.nan_to_num((z - np.nanmean(z, axis=0)) / (np.nanstd(z, axis=0) + 1e-9))
            kernel = kernel + z @ z.T / z.shape[1]
    seen, counts = ~np.isnan(arrays[target]).all(axis=1), families[target] == "poisson"
    response = np.log1p(arrays[target][seen]) if counts else arrays[target][seen]
    mean = np.nanmean(response, axis=0)
    centred = np.nan_to_num(response - mean)
    values, axes = np.linalg.eigh(kernel[np.ix_(seen, seen)])
    inverses = ((axes / (values + ridge)) @ axes.T for ridge in np.logspace(-2, 3, 21))
    best = min(inverses, key=lambda inverse: np.sum((inverse @ centred / np.diag(inverse)[:, None]) ** 2))
    predicted = mean + kernel[:, seen] @ best @ centred
    return np.expm1(predicted) if counts else predicted
