"""What the user should know about a fit, in words."""

import numpy as np

from gipca_dask._io.matrices.labelled import examples
from gipca_dask._model.naming import component_title
from gipca_dask._model.request import Request
from gipca_dask._solver.estimate import Estimate
from gipca_dask._solver.likelihood import quality
from gipca_dask._solver.problem import Problem
from gipca_dask._solver.ranks.space import Selection
from gipca_dask._solver.replicates import with_near_copies
from gipca_dask._sources.study import Study

_OVERDISPERSED = 1.75
_DEPTH_DEVIATION = 0.25
_MANY_NEAR_COPIES = 0.25


def about_fit(
    study: Study, request: Request, problem: Problem, found: Estimate, selection: Selection | None
) -> list[str]:
    """A failure to converge comes first."""
    messages = []
    if not found.fitted.converged:
        remedy = "Raise max_iter or tol" + (
            ", or lower the ranks" if request.shrinkage else ", or use shrinkage"
        )
        messages.append(f"The fit has not converged after {len(found.fitted.history)} sweeps. {remedy}.")
    if selection:
        messages += about_selection(study, request, selection)
    if (empty := study.samples[~found.relation.completed.observed.present.any(axis=1)]).size:
        basis = "their neighbours' values or the means" if found.relation.neighbours else "the means"
        messages.append(
            f"{len(empty):,} samples have no data in any source, and get {basis}: {examples(empty)}."
        )
    # Own fits discount overdispersed features. A search does not, nor does a lone source at a given rank.
    discounted = request.shrinkage and (
        request.criterion == "auto" if selection else len(study.names) > 1 or bool(study.batches)
    )
    for k, name in enumerate(study.names):
        messages += [
            f"Source {name!r} {text}" for text in _about_source(study, problem, found, k, discounted)
        ]
    return messages + _about_subjects(study, found)


def about_selection(study: Study, request: Request, selection: Selection) -> list[str]:
    titles = ["the joint rank", *(f"the individual rank of {name!r}" for name in study.names)]
    ranks = zip(
        titles,
        request.given_ranks(study.names),
        (selection.ranks.joint, *selection.ranks.individual),
        strict=True,
    )
    capped = [title for title, given, rank in ranks if given is None and rank >= request.cap]
    messages = []
    if capped:
        messages.append(
            f"The search reached the cap of {request.cap} for {' and '.join(capped)}. Raise max_rank to "
            "search further, or pick a simpler model from the search's path."
        )
    if selection.too_few:
        units = "samples" if study.subjects is None else "subjects"
        names = examples([study.names[k] for k in selection.too_few], 10)
        messages.append(
            f"There are too few {units} in common to show all that {names} may share: even a correlation "
            "of 0.9 would not beat chance. So their individual components may in truth be shared. "
            "To ask for more joint ones, give joint_rank."
        )
    return messages


def _about_source(study: Study, problem: Problem, found: Estimate, k: int, discounted: bool) -> list[str]:
    source, profile, messages = study.sources[k], problem.profiles[k], []
    if (empty := study.features(k)[profile.counts == 0]).size:
        messages.append(
            f"has {len(empty):,} features with no data, whose predictions mean nothing: {examples(empty)}."
        )
    if not discounted and found.variance_ratios[k] > _OVERDISPERSED:
        messages.append(
            "is overdispersed for the Poisson family: its residual variance is about "
            f"{found.variance_ratios[k]:.3g} "
            "times its mean. Use the negative_binomial family, unless the ranks are too low."
        )
    if profile.family.is_count and source.offset is None and not source.library_size:
        spread = quality.depth_spread(problem, found.fitted.factors, k)
        if np.linalg.norm(spread) > _DEPTH_DEVIATION:
            component = component_title(int(np.argmax(spread)), found.fitted.factors.ranks.joint)
            messages.append(
                f"has a component that tracks sequencing depth: its {component} raises all features "
                'together. If that is not of interest, set offset="library_size".'
            )
    return messages


def _about_subjects(study: Study, found: Estimate) -> list[str]:
    if len(study.names) == 1:  # nothing is then tested or predicted across samples
        return []
    if study.subjects is not None:
        training = found.relation.training
        return [
            f"Source {name!r} has other sources beside it in one subject only, so its trust holds for that "
            "subject and says nothing of others."
            for name, has in zip(study.names, training.present.T, strict=True)
            if len(np.unique(training.units[has & (training.present.sum(axis=1) > 1)])) == 1
        ]
    shares = with_near_copies(found.relation)
    k = int(np.argmax([share for share, _ in shares]))
    share, pair = shares[k]
    if share < _MANY_NEAR_COPIES:
        return []
    return [
        f"In source {study.names[k]!r}, about {share:.0%} of the samples have near copies among the others, "
        f"such as {examples(study.samples[pair])}. If they are replicates or repeated visits, say whose they "
        "are with subject=. Without it they count as independent, which overstates the joint rank, trust "
        "and significance."
    ]
