"""The tutorials' data: downloaded once, checked by their hashes, and cached."""

import os
import warnings
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from gipca_dask._errors import InputError, TransportError, import_extra

if TYPE_CHECKING:
    from mudata import MuData

__all__ = ["citeseq", "cll", "hallmark"]

_GITHUB = "https://raw.githubusercontent.com"
_MOFAFLEX = f"{_GITHUB}/bioFAM/mofaflex/36cf2a7b508b7af5046ed9adb5cc76b9f913e6c7/tests/data"
_BREMSC = f"{_GITHUB}/tarot0410/BREMSC/d5b89c26c9b25f3df3ebdcec2372ba108a100638/data/RealData/InHouse"
_GSEAPY = f"{_GITHUB}/zqfang/GSEApy/08cb2b689def365f7dee1f5da50c49d3a149cf5a/tests/extdata"
_HALLMARK = "h.all.v7.0.symbols.gmt"
_FILES = {  # by name: where it is, and its SHA-256
    "cll.h5mu": (_MOFAFLEX, "1da99d3967f8616adcee2bcea0157c30acf34c46884902343518e9634ec2f7ee"),
    "RNA.rds": (_BREMSC, "a6ce2f19771369652059352dd114a14964fc43841497b908fd13b083a9ad11a6"),
    "Protein.rds": (_BREMSC, "ac3bb77a71a172dc79361fc2f154c223f13e009544c6bedf2fe2635773606757"),
    "truth_InHouse.csv": (_BREMSC, "a12825dc73ba9dbd11bc5a347feb97ebf9ad0179c0299de3c3ca4f90acbd3616"),
    _HALLMARK: (_GSEAPY, "4803c09aae50bbd96d53fc681bd5545a4c89278993c15145dd7b7c994f893516"),
}
_FEWEST_CELLS = 14  # 1% of them


def cll(*, cache: str | PathLike[str] | None = None, mirror: str | None = None) -> "MuData":
    """Four assays of 200 patients with chronic lymphocytic leukaemia (11 MB).

    The data are those of Dietrich et al. (2018), J Clin Invest 128:427–445, as prepared by Argelaguet et al.
    (2018), Mol Syst Biol 14:e8124. The file is from the package mofaflex, and the data are under the LGPL-3.

    Parameters
    ----------
    cache
        The folder for the files: by default the variable GIPCA_CACHE, and then the user's cache folder.
    mirror
        The URL of a folder with the same files, to use in place of their origin: by default GIPCA_MIRROR.

    Returns
    -------
    MuData
        The modalities "Drugs", "Methylation", "mRNA" and "Mutations", with the clinical columns in `obs`.

    Examples
    --------
    >>> import gipca_dask as gd
    >>> gd.datasets.cll()["Drugs"].shape  # doctest: +SKIP
    (184, 310)
    """
    mudata = _needed("mudata")
    path = _fetch("cll.h5mu", cache, mirror)
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        return mudata.read_h5mu(path)


def citeseq(*, cache: str | PathLike[str] | None = None, mirror: str | None = None) -> "MuData":
    """The raw counts of RNA and of ten antibodies in 1,372 blood cells (3 MB).

    The data are those of Wang et al. (2020), doi:10.1093/nar/gkaa314, from their package BREMSC, which is
    under the GPL-3. Genes that fewer than 14 cells have are left out.

    Parameters
    ----------
    cache
        The folder for the files: by default the variable GIPCA_CACHE, and then the user's cache folder.
    mirror
        The URL of a folder with the same files, to use in place of their origin: by default GIPCA_MIRROR.

    Returns
    -------
    MuData
        The modalities "rna" and "protein", with the authors' `cell_type` in `obs`.

    Examples
    --------
    >>> import gipca_dask as gd
    >>> gd.datasets.citeseq()["rna"].shape  # doctest: +SKIP
    (1372, 10037)
    """
    mudata, rdata = _needed("mudata"), _needed("rdata")
    rna, protein = (
        rdata.read_rds(_fetch(name, cache, mirror), constructor_dict={"dgTMatrix": _as_anndata})
        for name in ("RNA.rds", "Protein.rds")
    )
    rna = rna[:, rna.X.getnnz(axis=0) >= _FEWEST_CELLS].copy()
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        cells = mudata.MuData({"rna": rna, "protein": protein})
    types = pd.read_csv(_fetch("truth_InHouse.csv", cache, mirror), index_col=0)["trueType"]
    cells.obs["cell_type"] = types.astype("category")
    return cells


def hallmark(*, cache: str | PathLike[str] | None = None, mirror: str | None = None) -> Path:
    """The 50 hallmark gene sets of MSigDB 7.0, as human gene symbols (48 kB).

    They are from Liberzon et al. (2015), Cell Systems, and the Broad Institute, whose terms for MSigDB apply.
    The file is the copy in the package GSEApy.

    Parameters
    ----------
    cache
        The folder for the files: by default the variable GIPCA_CACHE, and then the user's cache folder.
    mirror
        The URL of a folder with the same files, to use in place of their origin: by default GIPCA_MIRROR.

    Returns
    -------
    Path
        Of a GMT file, for `Model.enrichment` and `write_report`.

    Examples
    --------
    >>> import gipca_dask as gd
    >>> len(gd.datasets.hallmark().read_text().splitlines())  # doctest: +SKIP
    50
    """
    return _fetch(_HALLMARK, cache, mirror)


def _needed(module: str) -> Any:
    return import_extra(module, "datasets", "gipca_dask.datasets")


def _fetch(name: str, cache: str | PathLike[str] | None, mirror: str | None) -> Path:
    pooch, (origin, sha256) = _needed("pooch"), _FILES[name]
    folder = Path(cache or os.environ.get("GIPCA_CACHE") or pooch.os_cache("gipca-dask")).expanduser()
    url = f"{(mirror or os.environ.get('GIPCA_MIRROR') or origin).rstrip('/')}/{name}"
    if not url.startswith(("http://", "https://")):
        raise InputError("mirror must be an http or https URL. Give a folder that has the files as cache.")
    remedy = f"You can put the file into {folder} yourself, from {origin}/{name}"
    try:
        return Path(pooch.retrieve(url, f"sha256:{sha256}", name, folder))
    except ValueError as error:
        raise InputError(f"The download of {name} has the wrong hash, and was not kept. {remedy}") from error
    except OSError as error:
        raise TransportError(f"{name} could not be downloaded ({type(error).__name__}). {remedy}") from error


def _as_anndata(matrix: Any, _attributes: Any) -> Any:
    """From R's sparse triplets of features × cells."""
    anndata = _needed("anndata")
    features, cells = (pd.Index(names.tolist(), dtype=object) for names in matrix.Dimnames)
    counts = sparse.csr_matrix((matrix.x, (matrix.j, matrix.i)), (len(cells), len(features)), np.float32)
    unique = anndata.utils.make_index_unique(features)
    return anndata.AnnData(counts, pd.DataFrame(index=cells), pd.DataFrame(index=unique))
