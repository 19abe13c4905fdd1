"""The sparse kernels against SciPy, and against the dense cells, which are tested against it."""

import warnings
from dataclasses import replace

import dask
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special, stats

import gipca_dask as gd
from gipca_dask._io import limits
from gipca_dask._io.matrices.matrix import ArrayMatrix
from gipca_dask._io.matrices.views import spans
from gipca_dask._kernels import glm
from gipca_dask._kernels.by_batch import batch_statistics
from gipca_dask._kernels.cells import BatchOffsets
from gipca_dask._kernels.families import FAMILIES
from gipca_dask._kernels.projection import project
from gipca_dask._kernels.residuals import row_information
from gipca_dask._kernels.sparse import all_zeros
from gipca_dask._kernels.survey import BadEntry, survey
from gipca_dask._passes.blocks import BlockCells, Selection
from gipca_dask._passes.reading import Block, as_sparse, load
from gipca_dask._solver.likelihood import null_model
from gipca_dask._solver.likelihood.stand_ins import stand_ins
from gipca_dask._solver.own_fits import rough_start

TRIALS = {"poisson": None, "negative_binomial": None, "bernoulli": 1.0, "binomial": 3.0}


def cells_of(values, selection, dtype):
    block = Block("x", spans(values.shape[0], 1100), spans(values.shape[1], 90), {"x": ArrayMatrix(values)})
    return BlockCells(load((block, None)), selection, np.dtype(dtype))


class Case:
    """Awkward sizes, an empty column, and most of the stored rows."""

    def __init__(self, name, rank, batches=0):
        random, trials = np.random.default_rng(rank), TRIALS[name]
        self.family, rows = FAMILIES[name], np.flatnonzero(random.random(1301) < 0.97)
        design = np.column_stack([np.ones(1301), random.normal(size=(1301, rank))]).astype("f4")
        coefficients = np.column_stack([random.normal(-3, 1.5, 203), random.normal(0, 0.1, (203, rank))])
        coefficients, offset = coefficients.astype("f4"), random.normal(0, 0.7, 1301).astype("f4")
        theta = design.astype(float) @ coefficients.T + offset[:, None]
        x = random.binomial(int(trials), special.expit(theta)) if trials else random.poisson(np.exp(theta))
        x[:, 5] = 0
        size = random.uniform(0.5, 20, 203) if self.family.has_dispersion else np.ones(203)
        self.model = {"design": design[rows], "coefficients": coefficients, "dispersion": size}
        self.selection = Selection(rows, trials and np.full(len(rows), trials), offset[rows], None)
        if batches:
            effects = random.normal(0, 0.5, (batches, 203)).astype("f4")
            codes = random.integers(batches, size=len(rows), dtype="i4")
            self.selection = replace(self.selection, batches=BatchOffsets(codes, effects))
        self.stored, self.x, self.theta = x, x[rows], theta[rows]
        self.sparse = cells_of(sparse.csr_array(x), replace(self.selection, sparse=True), np.float32)

    def both(self, kernel, **options):
        """By the sparse kernel, and by dense cells in double precision."""
        options |= self.model
        wide = {k: v.astype(float) if getattr(v, "dtype", None) == "f4" else v for k, v in options.items()}
        dense = cells_of(self.stored, self.selection, float)
        return kernel(self.sparse, self.family, **options), kernel(dense, self.family, **wide)

    def log_likelihood(self, theta):
        size, name = self.model["dispersion"], self.family.name
        if name == "negative_binomial":
            return stats.nbinom.logpmf(self.x, size, size / (size + np.exp(theta)))
        if name == "poisson":
            return stats.poisson.logpmf(self.x, np.exp(theta))
        return stats.binom.logpmf(self.x, TRIALS[name], special.expit(theta))


def assert_alike(found, expected, tolerance=2e-5):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        scale = tolerance * np.abs(values).max(initial=0)
        np.testing.assert_allclose(found[name], values, rtol=tolerance, atol=scale, err_msg=name)


@pytest.fixture
def zero_sums(monkeypatch):
    """The calls of the sparse kernel."""
    calls, sums = [], all_zeros.sums
    monkeypatch.setattr(all_zeros, "sums", lambda *a, **k: calls.append(1) or sums(*a, **k))
    return calls


@pytest.mark.parametrize("name", TRIALS)
def test_sums_match_scipy(name, zero_sums):
    case = Case(name, 2)
    design = case.model["design"].astype(float)
    below, at, above = (case.log_likelihood(case.theta + step) for step in (-1e-3, 0, 1e-3))
    slope, weight = (above - below) / 2e-3, (2 * at - above - below) / 1e-6
    found = glm.column_statistics(case.sparse, case.family, inspect=False, **case.model)
    constants = glm.column_losses(cells_of(case.stored, case.selection, "f4"), case.family, **case.model)
    np.testing.assert_allclose(constants["constants"][:, 0] - found["loss"], at.sum(axis=0), rtol=1e-5)
    np.testing.assert_allclose(found["gradient"], slope.T @ design, rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(found["hessian"][:, 2], weight.T @ design[:, 1] ** 2, rtol=1e-4)
    found = glm.row_statistics(case.sparse, case.family, fixed=1, **case.model)
    np.testing.assert_allclose(found["gradient"], slope @ case.model["coefficients"][:, 1:], atol=1e-4)
    assert len(zero_sums) == 2


@pytest.mark.parametrize("name", TRIALS)
@pytest.mark.parametrize(("rank", "groups", "batches"), [(3, None, 0), (34, 7, 3), (3, None, 150)])
def test_every_sum_matches_the_dense_cells(name, rank, groups, batches):
    case, random = Case(name, rank, batches), np.random.default_rng(0)

    def grouped(count):
        labels, lengths = random.integers(7, size=count, dtype="u2"), random.random(count, "f4")
        return {"groups": groups, "labels": labels, "lengths": lengths} if groups else {}

    sized = case.family.has_dispersion
    assert_alike(*case.both(glm.column_statistics, inspect=sized, **grouped(len(case.x))))
    assert_alike(*case.both(glm.row_statistics, fixed=1, weights=random.random(203), **grouped(203)))
    if batches:
        assert_alike(*case.both(batch_statistics, weights=random.random(len(case.x))))
        assert_alike(*case.both(batch_statistics, weights=np.ones(len(case.x))))
    if name == "poisson":
        assert_alike(*case.both(glm.column_moments))
    worth = random.random((203, 3))
    worth[:, 2] *= (name == "poisson") & (random.random(203) < 0.5)
    assert_alike(*case.both(row_information, worth=worth))


@pytest.mark.parametrize("name", TRIALS)
@pytest.mark.parametrize("by_row", [True, False])
@pytest.mark.parametrize("batches", [0, 3])
def test_the_scree_s_products_match_the_dense_cells(name, by_row, batches):
    case, random = Case(name, 0, batches), np.random.default_rng(0)
    onto = random.standard_normal((case.x.shape[int(by_row)], 37), "f4")
    options = {"standardised": False, "by_row": by_row, "weights": random.random(len(onto), "f4")}
    assert_alike(*case.both(project, onto=onto, **options))


def surveyed(values, case):
    ids = {"row_ids": case.selection.rows, "column_ids": np.arange(203)}
    return survey(cells_of(values, case.selection, float), case.family, source=0, **ids)


@pytest.mark.parametrize("name", TRIALS)
@pytest.mark.parametrize("odd", [1, 0.5, np.nan])
def test_a_survey_finds_the_same_in_sparse_tiles(name, odd):
    case = Case(name, 0)
    values = case.stored.astype(float)
    values[case.selection.rows[3], 100] = 1 if (name, odd) == ("bernoulli", 0.5) else odd
    stored = sparse.csr_array(values)
    stored.data[7] = -0.0
    for found, expected in zip(surveyed(stored, case), surveyed(stored.toarray(), case), strict=True):
        np.testing.assert_array_equal(found.pop("checksum", 0), expected.pop("checksum", 0))
        assert_alike(found, expected, 1e-12)


@pytest.mark.parametrize(
    ("name", "value", "problem"),
    [
        ("poisson", -1, "negative"),
        ("poisson", np.inf, "infinite"),
        ("bernoulli", 0.5, "neither 0 nor 1"),
        ("binomial", 4, "more than the 3 trials"),
    ],
)
def test_a_bad_value_in_a_sparse_tile_is_placed(name, value, problem):
    case = Case(name, 0)
    values, row = case.stored.astype(float), case.selection.rows[1200]
    values[row, 100] = value
    with pytest.raises(BadEntry, match=problem) as error:
        surveyed(sparse.csr_array(values), case)
    assert error.value.args[2:] == (row, 100)


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_dense_tile_is_made_sparse(order):
    values = np.asarray(np.random.default_rng(0).poisson(0.05, (40, 30)), order=order)
    found = as_sparse(values)
    assert found.nnz == np.count_nonzero(values) and np.array_equal(found.toarray(), values)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "bernoulli"])
@pytest.mark.slow
def test_a_fit_is_the_same_by_any_kernel_storage_and_workers(family, monkeypatch, zero_sums, cluster):
    random = np.random.default_rng(0)
    theta = random.normal(0, 0.6, (1500, 3)) @ random.normal(0, 0.6, (3, 1400)) + random.normal(-3, 1, 1400)
    counts = random.poisson(np.exp(theta + random.normal(0, 0.4, (1500, 1))))
    counts, offset = (np.minimum(counts, 1), None) if family == "bernoulli" else (counts, "library_size")

    def fit(values, **options):
        return gd.fit({"x": gd.Source(values, family, offset=offset)}, **options)

    model = fit(sparse.csr_array(counts))
    assert zero_sums and model.individual_ranks["x"] >= 3
    with dask.config.set(num_workers=7):
        others = [fit(counts), fit(sparse.csc_array(counts), client=cluster)]
    for other in others:
        np.testing.assert_allclose(other.embedding, model.embedding, atol=1e-4)
        assert other.log_likelihood == pytest.approx(model.log_likelihood, rel=1e-8)
    zero_sums.clear()
    monkeypatch.setattr(null_model, "SPARSE_SHARE", 0)
    dense = fit(counts)
    assert not zero_sums
    assert dense.log_likelihood == pytest.approx(model.log_likelihood, rel=1e-5)
    np.testing.assert_allclose(dense.explained.sum(), model.explained.sum(), rtol=1e-3)


def test_stand_ins_have_the_moments_of_all_and_keep_the_outliers():
    random = np.random.default_rng(0)
    vectors, typical = random.gamma(2, size=(20_000, 5)), random.lognormal(size=20_000)
    vectors[7], typical[7] = 60, 1
    found = stand_ins(vectors, typical, random.random(20_000), 1000)
    masses, moved = found[:, 0] * typical, found[:, 1:]
    assert 900 < np.count_nonzero(masses) < 1100 and found[7].tolist() == [1, 60, 60, 60, 60, 60]
    np.testing.assert_allclose(masses.sum(), typical.sum())
    np.testing.assert_allclose(masses @ moved, typical @ vectors)
    np.testing.assert_allclose((moved.T * masses) @ moved, (vectors.T * typical) @ vectors)


@pytest.mark.parametrize("spoiled", [False, True])
@pytest.mark.slow
def test_a_rough_start_ends_in_as_good_a_fit_with_exact_figures(monkeypatch, spoiled):
    random = np.random.default_rng(0)
    theta = random.normal(0, 0.6, (1500, 3)) @ random.normal(0, 0.6, (3, 2000)) + random.normal(-3, 1, 2000)
    counts = random.poisson(np.exp(theta))
    sources, vouched, verdicts = (
        {"x": gd.Source(sparse.csr_array(counts), "poisson")},
        rough_start._vouched,
        [],
    )

    def watched(problem, state):
        if spoiled:
            state = replace(state, factors=replace(state.factors, scores=-3 * state.factors.scores))
        verdicts.append(vouched(problem, state))
        return verdicts[-1]

    plain = gd.fit(sources, 0, 3)
    monkeypatch.setattr(rough_start, "_vouched", watched)
    monkeypatch.setattr(rough_start, "ROWS", (290, 0))
    monkeypatch.setattr(rough_start, "FEATURES", (400, 0))
    model = gd.fit(sources, 0, 3)
    assert [verdict is None for verdict in verdicts] == [spoiled]
    assert float(model.explained.sum()) > 0.995 * float(plain.explained.sum())
    exact = stats.poisson.logpmf(counts, model.predict("x").values).sum()
    assert model.log_likelihood == pytest.approx(exact, rel=1e-6)
    with dask.config.set(num_workers=7):
        np.testing.assert_allclose(gd.fit(sources, 0, 3).embedding, model.embedding, atol=1e-4)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "bernoulli"])
@pytest.mark.slow
def test_a_study_with_empty_tiles_and_batches_fits_from_a_sparse_store(tmp_path, family, monkeypatch):
    random = np.random.default_rng(0)
    scores, batch = random.normal(0, 0.7, (1500, 2)), np.arange(1500) % 3
    theta = scores @ random.normal(0, 0.7, (2, 1400)) + random.normal(-3, 0.3, (3, 1400))[batch]
    counts = np.minimum(random.poisson(np.exp(theta)), 1 if family == "bernoulli" else 99)
    counts[:, 1100:], counts[7] = 0, 0
    monkeypatch.setattr(limits, "CHUNK_ENTRIES", 30_000)
    offset = None if family == "bernoulli" else "library_size"
    sources = {
        "x": gd.convert(sparse.csr_array(counts), tmp_path / "x", family, offset=offset),
        "y": gd.Source(random.normal(scores @ random.normal(size=(2, 10))), "gaussian"),
    }

    def fits():
        with warnings.catch_warnings(action="ignore", category=gd.GipcaWarning):
            paper = gd.fit(sources, 2, 0, shrinkage=False, max_iter=5)
            return paper.log_likelihood, gd.fit(
                sources, 2, 0, batch=pd.Series(batch).astype(str)
            ).log_likelihood

    found = fits()
    monkeypatch.setattr(null_model, "SPARSE_SHARE", 0)
    assert found == pytest.approx(fits(), rel=1e-4)
