"""Labels that a tool's table spreads over several cells. Each function takes it with samples in rows."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from gipca_dask._io.matrices.labelled import Labelled, as_labels, variant_table

_VARIANT_AND_ALLELES = re.compile(r"(.+)_([^_(]+)(?:\(/(.+)\))?")


def plink_samples(people: pd.Index, families: list[str], specimens: list[str]) -> pd.Index:
    """PLINK asks only that FID, IID and SID be unique together. The others are added where IIDs repeat."""
    names = people
    for parts in ((families, people), (people, specimens), (families, people, specimens)):
        if not names.is_unique and all(map(len, parts)):
            names = as_labels(["_".join(map(str, cells)) for cells in zip(*parts, strict=True)])
    return names


def _individual(name: str) -> str:
    """Of FID_IID, where either may hold underscores itself. It is empty if the name does not tell."""
    family, _, person = name.partition("_")
    half = name[: len(name) // 2]
    if name == f"{half}_{half}":
        return half
    return person if family == "0" or "_" not in person else ""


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
        samples=None if table.samples is None else plink_samples(table.samples, *noted),
        features=as_labels(names),
        trials=2.0,
        family="binomial",
        variants=variant_table(*unplaced, plink_alleles(counted), plink_alleles(other)),
    )


def plink_traw(table: Labelled, noted: list[list[str]]) -> Labelled:
    assert table.samples is not None
    people = as_labels([_individual(name) for name in table.samples])
    named = people.is_unique and "" not in people
    return traw_variants(replace(table, samples=people) if named else table, noted)


def traw_variants(table: Labelled, noted: list[list[str]]) -> Labelled:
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
