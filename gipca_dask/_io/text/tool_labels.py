"""Labels that a tool's table spreads over several cells. Each function takes it with samples in rows."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from gipca_dask._io.matrices.labelled import Labelled, as_labels, variant_table

_VARIANT_AND_ALLELES = re.compile(r"(.+)_([^_(]+)(?:\(/(.+)\))?")


def plink_samples(families: list[str], people: pd.Index) -> pd.Index:
    """PLINK asks only that an id be unique within its family."""
    if people.is_unique or not len(families):
        return people
    return as_labels([f"{family}_{person}" for family, person in zip(families, people, strict=True)])


def plink_alleles(codes: list[str]) -> list[str]:
    return ["" if code in ("0", ".") else code for code in codes]


def plink_raw(table: Labelled, noted: list[list[str]]) -> Labelled:
    """A column is called rs1_A for its counted allele, or rs1_A(/G) with the other one."""
    assert table.features is not None
    parts = [
        found.groups("") if (found := _VARIANT_AND_ALLELES.fullmatch(name)) else (name, "", "")
        for name in table.features
    ]
    names, counted, other = map(list, zip(*parts, strict=True))
    unplaced = [""] * len(names), np.full(len(names), -1)
    return replace(
        table,
        samples=None if table.samples is None else plink_samples(noted[0], table.samples),
        features=as_labels(names),
        trials=2.0,
        family="binomial",
        variants=variant_table(*unplaced, plink_alleles(counted), plink_alleles(other)),
    )


def plink_traw(table: Labelled, noted: list[list[str]]) -> Labelled:
    chromosomes, positions, counted, other = noted
    variants = variant_table(
        chromosomes, list(map(int, positions)), plink_alleles(counted), plink_alleles(other)
    )
    return replace(table, trials=2.0, family="binomial", variants=variants)


def regions(table: Labelled, noted: list[list[str]]) -> Labelled:
    """Rows that only their chromosome names become chromosome:start-end."""
    if table.features is not None and list(table.features) != noted[0]:
        return table
    return replace(
        table, features=as_labels([f"{c}:{start}-{end}" for c, start, end in zip(*noted, strict=True)])
    )
