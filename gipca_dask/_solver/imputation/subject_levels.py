"""What a subject's other samples say of a category, such as a patient's sex that was noted at one visit.

A sample's probabilities p become w s + (1 − w) p, where s are the levels' shares among those samples.
"""

import numpy as np
from scipy import optimize


def learn_weight(chances: np.ndarray, codes: np.ndarray, subjects: np.ndarray) -> float:
    """The likeliest w for one column, with one imagined sample against it. See `blend` for the arguments."""
    rows, shares = _shares(codes, subjects, chances.shape[1])
    known = codes[rows] >= 0
    theirs, own = shares[known, codes[rows[known]]], chances[rows[known], codes[rows[known]]] + 1e-12

    def loss(weight: float) -> float:
        return -float(np.log(weight * theirs + (1 - weight) * own).sum() + np.log1p(-weight))

    return float(optimize.minimize_scalar(loss, bounds=(0, 1), method="bounded").x)


def blend(chances: np.ndarray, codes: np.ndarray, subjects: np.ndarray, weight: float) -> None:
    """Changes one column's `chances` (sample, level). The `codes` are the observed levels, or −1."""
    rows, shares = _shares(codes, subjects, chances.shape[1])
    chances[rows] += weight * (shares - chances[rows])


def _shares(codes: np.ndarray, subjects: np.ndarray, levels: int) -> tuple[np.ndarray, np.ndarray]:
    """The samples whose subject has another with a known level, and s for each of them."""
    known, counts = codes >= 0, np.zeros((subjects.max() + 1, levels))
    np.add.at(counts, (subjects[known], codes[known]), 1)
    others = counts.sum(axis=1)[subjects] - known
    rows = np.flatnonzero(others > 0)
    return rows, (counts[subjects[rows]] - (codes[rows, None] == np.arange(levels))) / others[rows, None]
