"""Does a fit with no options find the true ranks, also in simulations that break the model's assumptions?

python benchmarks/recovery.py [--draws 20] [--first-seed 0] [--quick] [--only CASE ...]
"""

import argparse

import numpy as np
from harness import print_table
from scipy import special

import gipca_dask as gd

SAMPLES = 200


def signal(random, shared, features, own=2, scale=0.5):
    """Link-scale values with the shared scores and `own` more."""
    scores = np.hstack([shared, random.normal(size=(SAMPLES, own))])
    return scale * scores @ random.normal(size=(scores.shape[1], features))


def gaussian(random, shared, features=150, copies=1, **options):
    theta = signal(random, shared, features, **options)
    return gd.Source(np.tile(theta + random.normal(size=theta.shape), copies), "gaussian")


def counts(random, shared, depth=0.0, size=None, offset=None):
    mean = np.exp(signal(random, shared, 150, scale=0.35) + random.normal(2, 1, 150) + depth)
    values = random.poisson(mean if size is None else random.gamma(size, mean / size))
    return gd.Source(values, "poisson", offset=offset)


def proportions(random, shared, concentration=10):
    mean = special.expit(signal(random, shared, 150, scale=0.35) + random.normal(size=150))
    trials = random.poisson(50, mean.shape)
    hits = random.binomial(trials, random.beta(concentration * mean, concentration * (1 - mean)))
    return gd.Source(hits, "binomial", trials=trials)


def with_depth(random, shared, **options):
    depth = random.normal(0, 0.8, (SAMPLES, 1)) - 1.5
    return [counts(random, shared, depth, offset="library_size", **options) for _ in range(2)]


# The sources, from a generator and the joint scores; the joint rank; and each source's individual rank.
CASES = {
    "a panel of 8 noisy features": (lambda r, u: [gaussian(r, u), gaussian(r, u, 8, own=0)], 2, (2, 0)),
    "every feature copied six times": (lambda r, u: [gaussian(r, u), gaussian(r, u, 30, 6)], 2, (2, 2)),
    "overdispersed counts as Poisson": (lambda r, u: [gaussian(r, u), counts(r, u, size=3)], 2, (2, 2)),
    "the same twice, with library sizes": (lambda r, u: with_depth(r, u, size=3), 2, (2, 2)),
    "overdispersed proportions": (lambda r, u: [gaussian(r, u), proportions(r, u)], 2, (2, 2)),
    "a component in two of three sources": (
        lambda r, u: [gaussian(r, u), gaussian(r, u), gaussian(r, u[:, :1])],
        2,
        (2, 2, 2),
    ),
    "independent sources": (lambda r, u: [gaussian(r, u), counts(r, u)], 0, (2, 2)),
    "independent counts with one depth": (with_depth, 0, (2, 2)),
}


def drawn(case, seed):
    """The sources, and their true joint and individual ranks."""
    if case.startswith("scenario"):
        sources = gd.simulate(int(case[-1]), missing=0.1, seed=seed).sources
        return sources, 2, (2,) * len(sources)
    make, joint, individual = CASES[case]
    random = np.random.default_rng(seed)
    return (
        dict(zip("abc", make(random, random.normal(size=(SAMPLES, joint))), strict=False)),
        joint,
        individual,
    )


def tally(case, seeds):
    right, exact, worst = 0, 0, 0
    for seed in seeds:
        sources, joint, individual = drawn(case, seed)
        found = gd.select_ranks(sources, criterion="auto")
        error = np.abs(np.subtract(list(found.individual_ranks.values()), individual)).max()
        right += found.joint_rank == joint
        exact += found.joint_rank == joint and error == 0
        worst = max(worst, error)
    return case, str(right), str(exact), str(worst)


def main():
    cases = [*CASES, *(f"scenario {number}" for number in range(1, 6))]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=cases, default=cases, metavar="CASE")
    parser.add_argument("--quick", action="store_true", help="one draw, only to see that it runs")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + (1 if options.quick else options.draws))
    header = ["case", "true joint rank", "all ranks true", "worst error in an individual rank"]
    print_table(f"Of {len(seeds)} draws", header, (tally(case, seeds) for case in options.only))


if __name__ == "__main__":
    main()
