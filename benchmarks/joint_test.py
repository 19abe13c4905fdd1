"""How often independent sources give a joint component, and how far the seed and the order move the ranks.

python benchmarks/joint_test.py [--draws 200] [--first-seed 0] [--quick]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import public_data
from harness import print_table
from labelled_cohorts import Cohort
from scipy import special

import gipca_dask as gd


def unrelated_source(random, subjects, visits, depth):
    """Of any size and family, with components of its own, uneven noise or `depth`, and missing samples.

    Subjects have levels and slopes over their visits, on the components and on single features.
    """
    count, features, rank = len(subjects), random.choice([12, 40, 150, 500]), random.integers(1, 6)
    repeated = subjects.max() + 1 < count

    def with_subjects(width):
        levels, slopes = random.normal(size=(2, subjects.max() + 1, width))[:, subjects]
        return (levels + slopes * visits[:, None]) * repeated + random.normal(size=(count, width))

    theta = with_subjects(rank) @ random.normal(0, 0.4 / (1 + repeated), (rank, features))
    family, options = (
        random.choice(["gaussian", "gaussian", "poisson", "negative_binomial", "binomial", "bernoulli"]),
        {},
    )
    if family == "gaussian":
        values = theta + with_subjects(features) * np.exp(depth[:, None] / 2) / (1 + repeated)
    elif family in ("poisson", "negative_binomial"):
        mean = np.exp(theta + random.normal(1.5, 1, features) - depth[:, None])
        values = random.poisson(mean if family == "poisson" else random.gamma(4, mean / 4))
        options = {"offset": "library_size"}
    else:
        options = {"trials": 20} if family == "binomial" else {}
        values = random.binomial(
            options.get("trials", 1), special.expit(theta + random.normal(size=features))
        )
    return gd.Source(
        pd.DataFrame(values)[random.random(count) > random.choice([0, 0.1, 0.3])], str(family), **options
    )


def finds_a_link(seed, repeated):
    random = np.random.default_rng(seed)
    each = random.choice([2, 3, 6, 30]) if repeated else 1
    subjects = np.repeat(np.arange(max(random.choice([30, 60, 150, 400]) // each, 8)), each)
    visits = np.tile(np.linspace(-1, 1, each), subjects.max() + 1) * (1 < each < 30)
    depth = random.normal(0, random.choice([0, 0.6]), len(subjects))  # a poor sample is poor in every source
    sources = {
        name: unrelated_source(random, subjects, visits, depth)
        for name in "abcd"[: random.choice([2, 2, 3, 4])]
    }
    subject = pd.Series(subjects) if repeated else None
    return gd.select_ranks(sources, criterion="auto", subject=subject).joint_rank > 0


def steadiness(name):
    cohort = Cohort.read(name)
    turned = {source: table[::-1] for source, table in reversed(cohort.tables.items())}
    found = [gd.select_ranks(cohort.sources(), criterion="auto", seed=seed) for seed in range(5)]
    other = gd.select_ranks(Cohort(**vars(cohort) | {"tables": turned}).sources(), criterion="auto")
    same = (other.joint_rank, other.individual_ranks) == (found[0].joint_rank, found[0].individual_ranks)
    return f"`{name}`", ", ".join(str(one.joint_rank) for one in found), "the same" if same else "other ranks"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="two draws, only to see that it runs")
    options = parser.parse_args()
    warnings.simplefilter("ignore", gd.GipcaWarning)
    seeds = range(options.first_seed, options.first_seed + (2 if options.quick else options.draws))
    rows = (
        (
            design,
            ", ".join(map(str, hits := [seed for seed in seeds if finds_a_link(seed, repeated)])),
            str(len(hits)),
        )
        for design, repeated in (("independent samples", False), ("repeated measures, with subject=", True))
    )
    print_table(f"Of {len(seeds)} draws", ["design", "seeds", "with a joint component"], rows)
    if public_data.FOLDER.is_dir() and not options.quick:
        header = ["cohort", "joint rank by seed", "sources and samples reversed"]
        print_table("Steadiness", header, map(steadiness, ("cll", "tcga_breast_mixomics")))


if __name__ == "__main__":
    main()
