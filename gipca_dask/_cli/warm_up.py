"""`gipca warm-up`: compile the kernels now, as when building an image, so that no job has to."""

import argparse
import logging
import warnings
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gipca_dask._sources.source import Source

logger = logging.getLogger("gipca_dask")

# Fits of two million entries or more work in single precision.
_SHAPES = {"double": (80, 12), "single": (1000, 240)}
# Large sources of high rank get approximate Hessians, from kernels of their own.
_HIGH_RANK, _HIGH_RANK_SHAPES = 10, {"double": (1100, 1000), "single": (2000, 1000)}


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "warm-up",
        help="compile the kernels into Numba's cache",
        description="Run small fits of every family in both precisions, so that later runs on this kind of "
        "processor find their kernels compiled. NUMBA_CACHE_DIR says where they are kept.",
    )
    parser.set_defaults(run=run)


def run(_arguments: argparse.Namespace) -> None:
    import numpy as np

    from gipca_dask._errors import GipcaWarning
    from gipca_dask._fitting.fit import fit, select_ranks
    from gipca_dask._sources.source import Source

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GipcaWarning)
        for precision, shape in _SHAPES.items():
            logger.info("Compiling for %s precision", precision)
            sources = _sources(*shape)
            model = fit(sources, 1, 1, max_iter=2)
            for name in sources:
                model.interval(name)[{"sample": slice(2), "feature": slice(2)}].compute()
            model.transform(sources)
            select_ranks(sources, None, 0, criterion="cv", max_rank=1, max_iter=1)
            counts = np.random.default_rng(0).poisson(1, _HIGH_RANK_SHAPES[precision])
            fit({"counts": Source(counts, "poisson")}, _HIGH_RANK, 0, max_iter=1)
        logger.info("Compiling for sparse counts")
        few = np.random.default_rng(0).poisson(0.1, _HIGH_RANK_SHAPES["single"])
        for family in ("poisson", "negative_binomial"):
            fit({"counts": Source(few.astype(np.int32), family, offset="library_size")}, max_iter=1)
            fit({"counts": Source(few, family)}, _HIGH_RANK, 0, max_iter=1)
    print("The kernels are compiled.")


def _sources(samples: int, features: int) -> dict[str, "Source"]:
    """Every family, with and without gaps, and sparse counts in the commonest types."""
    import numpy as np
    from scipy import sparse

    from gipca_dask._sources.source import Source

    random = np.random.default_rng(0)

    def signal() -> np.ndarray:
        return np.outer(scores, random.normal(0, 0.5, features))

    def with_gaps(values: np.ndarray) -> np.ndarray:
        return np.where(np.arange(samples)[:, None] < 5, np.nan, values)

    def counts() -> np.ndarray:
        return random.poisson(np.exp(signal()) * random.gamma(4, 0.5, (samples, features)))

    def successes(trials: int) -> np.ndarray:
        return random.binomial(trials, 1 / (1 + np.exp(-signal())))

    scores = random.normal(size=samples)
    patchy = random.normal(signal())
    patchy[random.random(patchy.shape) < 0.05] = np.nan
    return {
        "complete": Source(random.normal(signal()), "gaussian"),
        "narrow": Source(random.normal(signal()).astype(np.float32), "gaussian"),
        "gaussian": Source(with_gaps(patchy), "gaussian"),
        "poisson": Source(with_gaps(counts()), "poisson"),
        "negative_binomial": Source(with_gaps(counts()), "negative_binomial", offset="library_size"),
        "binomial": Source(with_gaps(successes(10)), "binomial", trials=10),
        "bernoulli": Source(with_gaps(successes(1)), "bernoulli"),
        "sparse floats": Source(sparse.csr_array(counts().astype(np.float32)), "poisson"),
        "sparse integers": Source(sparse.csr_array(counts().astype(np.int32)), "poisson"),
    }
