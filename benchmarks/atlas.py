"""Made-up data of any size with the spectrum of real data: single cells, and admixed people's genotypes."""

import numpy as np
import pandas as pd
from by_hand import principal_scores
from labelled_cohorts import Cohort
from scipy import sparse
from sklearn.neighbors import NearestNeighbors

_POOLED = 30
_BATCH = 2000


def pooled_rates(name, sources):
    """For each real cell and source: the profile of its 30 nearest cells in RNA, at the cell's own depth."""
    cohort = Cohort.read(name)
    scores = principal_scores(cohort, "rna")
    nearest = NearestNeighbors(n_neighbors=_POOLED).fit(scores.to_numpy()).kneighbors_graph(scores.to_numpy())
    rates = {}
    for source in sources:
        counts = cohort.tables[source].loc[scores.index].to_numpy(np.float32)
        pooled = nearest.astype(np.float32) @ counts
        rates[source] = pooled * (counts.sum(axis=1) / pooled.sum(axis=1))[:, None]
    return rates


def blood_cells(cells, seed=0):
    """Sparse counts of 10,037 genes: each cell is a Poisson draw at the pooled rates of a real one."""
    rates, random = pooled_rates("citeseq_pbmc", ["rna"])["rna"], np.random.default_rng(seed)
    batches = (rates[random.integers(len(rates), size=_BATCH)] for _ in range(cells // _BATCH))
    return sparse.vstack(
        [sparse.csr_array(random.poisson(batch).astype(np.int32)) for batch in batches], "csr"
    )


class Peaks:
    """Each peak opens with one of the 4,000 commonest genes, at a level of its own."""

    def __init__(self, rates, count, random):
        shares = rates / rates.sum(axis=1, keepdims=True)
        common = np.argsort(-shares.mean(axis=0))[:4000]
        self.changes = shares[:, common] / shares[:, common].mean(axis=0)
        self.genes, self.levels = random.integers(len(common), size=count), random.lognormal(size=count)

    def counts(self, parents, random, batch_effects=1.0):
        """Reads for cells that follow these real ones: about one for every fifty peaks."""
        depths = 1 + (random.lognormal(-0.18, 0.6, len(parents)) * len(self.genes) / 50).astype(int)
        reads = {}
        for parent in np.unique(parents):
            edges = np.cumsum(self.changes[parent, self.genes] * self.levels * batch_effects)
            for cell in np.flatnonzero(parents == parent):
                reads[cell] = np.searchsorted(edges, np.sort(random.uniform(0, edges[-1], depths[cell])))
        places = np.concatenate([reads[cell] for cell in range(len(parents))], dtype=np.int32)
        starts = np.append(0, np.cumsum(depths)).astype(np.int32)
        counts = sparse.csr_array(
            (np.ones(len(places), np.int16), places, starts), (len(parents), len(edges))
        )
        counts.sum_duplicates()
        return counts


def chromatin(cells, peaks, seed=0):
    """Counts that are 2% dense, and the type of each cell whose real one has a label."""
    cohort, random = Cohort.read("citeseq_pbmc"), np.random.default_rng(seed)
    rates = pooled_rates("citeseq_pbmc", ["rna"])["rna"]
    parents = random.integers(len(rates), size=cells)
    types = cohort.labels.reindex(principal_scores(cohort, "rna").index[parents])
    return Peaks(rates, peaks, random).counts(parents, random), types.reset_index(drop=True).dropna()


def write_multiome(folder, cells, peaks, batches=10, seed=0):
    """`rna.h5ad` and `atac.h5ad`; a third of the cells lack peaks. Batches move features by about 20%."""
    import anndata

    rates, random = pooled_rates("citeseq_pbmc", ["rna"])["rna"], np.random.default_rng(seed)
    opening, parts, each = Peaks(rates, peaks, random), {"rna": [], "atac": []}, cells // batches
    has_peaks = np.arange(each * batches) % 3 > 0
    for batch in range(batches):
        parents, effects = random.integers(len(rates), size=each), random.lognormal(0, 0.2, rates.shape[1])
        for some in np.array_split(parents, -(-each // _BATCH)):
            parts["rna"].append(sparse.csr_array(random.poisson(rates[some] * effects).astype(np.int32)))
        measured = parents[has_peaks[batch * each : (batch + 1) * each]]
        parts["atac"].append(opening.counts(measured, random, random.lognormal(0, 0.2, peaks)))
    table = pd.DataFrame({"batch": np.repeat([f"batch{b}" for b in range(batches)], each)}, dtype="category")
    table.index = [f"cell{number}" for number in range(len(table))]
    for name, obs in (("rna", table), ("atac", table[has_peaks])):
        counts = sparse.csr_matrix(sparse.vstack(parts.pop(name), "csr"))
        anndata.AnnData(counts, obs).write_h5ad(folder / f"{name}.h5ad")


def write_marrow_cells(folder, cells, rare_every=2000, seed=0):
    """Genes and proteins as two Zarr arrays; 30% of the cells lack proteins. Returns which cells are rare.

    The rare cells all follow one real cell, with twenty genes of middling abundance raised tenfold.
    """
    import zarr

    rates, random = pooled_rates("bmmc_cite", ["rna", "adt"]), np.random.default_rng(seed)
    by_abundance = np.argsort(rates["rna"].mean(axis=0))
    markers = random.choice(by_abundance[len(by_abundance) // 2 : -100], 20, replace=False)
    boost = np.zeros(len(by_abundance), np.float32)
    boost[markers] = 9 * rates["rna"].mean(axis=0)[markers] / rates["rna"].sum(axis=1).mean()
    arrays = {
        name: zarr.create_array(
            folder / f"{name}.zarr",
            shape=(cells, values.shape[1]),
            chunks=(_BATCH, values.shape[1]),
            dtype=dtype,
        )
        for (name, values), dtype in zip(rates.items(), ("uint16", "float32"), strict=True)
    }
    rare = np.arange(cells) % rare_every == 7
    typical = np.argsort(rates["rna"].sum(axis=1))[len(rates["rna"]) // 2]
    for start in range(0, cells, _BATCH):
        rows, parents = slice(start, start + _BATCH), random.integers(len(rates["rna"]), size=_BATCH)
        parents[rare[rows]] = typical
        genes = rates["rna"][parents]
        genes[rare[rows]] += genes[rare[rows]].sum(axis=1, keepdims=True) * boost
        arrays["rna"][rows] = random.poisson(genes)
        proteins = random.poisson(rates["adt"][parents])
        arrays["adt"][rows] = np.where(random.random((_BATCH, 1)) < 0.3, np.nan, proteins)
    return rare


def write_admixed_people(path, people, variants, populations=8, seed=0):
    """A PLINK .bed of Balding–Nichols populations at an Fst of 0.03. Returns each person's ancestry."""
    from bed_reader import to_bed

    random = np.random.default_rng(seed)
    ancestral, spread = random.uniform(0.05, 0.95, variants), 1 / 0.03 - 1
    frequencies = random.beta(ancestral * spread, (1 - ancestral) * spread, (populations, variants))
    ancestry = random.dirichlet(np.full(populations, 0.3), people)
    calls = np.empty((people, variants), np.int8)
    for start in range(0, people, 500):
        chances = (ancestry[start : start + 500] @ frequencies).astype(np.float32)
        calls[start : start + 500] = np.sum(random.random((2, *chances.shape), np.float32) < chances, axis=0)
    ids = [f"p{number}" for number in range(people)]
    places = {"chromosome": ["1"] * variants, "bp_position": np.arange(1, variants + 1)}
    to_bed(
        path,
        calls,
        properties={"iid": ids, "allele_1": ["A"] * variants, "allele_2": ["C"] * variants} | places,
    )
    return pd.DataFrame(ancestry, ids)
