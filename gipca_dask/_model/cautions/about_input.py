"""What the user should know about the input of a fit. None of it takes a pass over the data."""

from gipca_dask._model import layout
from gipca_dask._model.cautions.counted_twice import counted_twice
from gipca_dask._model.cautions.low_gaps import about_gaps
from gipca_dask._model.cautions.not_data import about_intruders
from gipca_dask._model.cautions.out_of_range import measure_reach
from gipca_dask._model.cautions.pairing import pairing_cautions
from gipca_dask._model.cautions.suspect_values import suspect_values
from gipca_dask._solver.likelihood.null_model import Totals
from gipca_dask._sources.study import Study


def about_labels(study: Study) -> list[str]:
    """What is suspect before any value has been looked at."""
    own = [f"Source {one.name!r} {text}" for one in study.sources for text in one.reading.cautions]
    return [
        *own,
        *pairing_cautions(study.sources),
        *study.covariates.cautions,
        *(study.subjects.cautions if study.subjects else ()),
        *dict.fromkeys(text for batches in study.batches.values() for text in batches.cautions),
        *(study.along.cautions if study.along else ()),
    ]


def about_input(study: Study, totals: Totals) -> list[str]:
    messages = about_labels(study)
    for k, source in enumerate(study.sources):
        samples = study.samples[study.positions[k]]
        signs = suspect_values(source, samples, totals.by_row[k], totals.by_feature[k])
        signs += counted_twice(samples, totals.by_row[k], study.features(k), totals.by_feature[k])
        messages += [f"Source {source.name!r} {sign}" for sign in signs]
    return messages


def add_input_checks(nodes: layout.Nodes, study: Study, totals: Totals) -> None:
    """Add to a finished model the warnings about its input, and what `transform` checks new samples by."""
    attrs = nodes["/"].attrs
    attrs["warnings"] = [
        *attrs["warnings"],
        *about_input(study, totals),
        *about_intruders(study, totals, nodes),
        *about_gaps(study, totals, nodes),
    ]
    attrs["reach"] = measure_reach(nodes, totals)
