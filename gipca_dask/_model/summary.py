"""A model's main figures: for JSON, a terminal and a notebook."""

import html
import math
from typing import Any

import numpy as np

from gipca_dask._model.batch_findings import batch_summary
from gipca_dask._model.components import components_of, number_ranges, sharing_groups
from gipca_dask._model.decomposition import Decomposition
from gipca_dask._sources.samples.alignment import overlap
from gipca_dask._sources.samples.covariate_coding import described

_HEADER = ("source", "family", "samples", "features", "own rank", "joint", "individual", "imputation")
_MOST_GROUPS = 8
_KEY = "joint, individual: deviance explained. imputation: what to expect where the source is missing."

CHANCE = (
    "The shares explained include what these components fit by chance, so even pure noise would get some."
)


def as_json(model: Decomposition) -> dict[str, Any]:
    sources = {}
    for name, trust in model.trust.items():
        source = model[name]
        reading = source.attrs.get("reading", {})  # format 1 kept no account
        sources[name] = {
            "family": source.attrs["family"],
            "censored": "limit" in source,
            "samples": int(source["observed"].sum()),
            "features": source.sizes["feature"],
            "left_out": list(reading.get("left_out", [])),
            "paired_by_position": reading.get("by_position", False),
            "joint_explained": float(source["joint_explained"].sum()),
            "individual_explained": float(source["individual_explained"].sum()),
            "trust": None if math.isnan(trust) else trust,
        }
    return {
        "samples": model.joint_scores.sizes["sample"],
        "joint_rank": model.joint_rank,
        "individual_ranks": model.individual_ranks,
        "sharing": [
            {"sources": list(names), "components": numbers}
            for names, numbers in sharing_groups(model).items()
        ],
        "marginal": [] if model.firm is None else model.firm["component"].values[~model.firm.values].tolist(),
        "subjects": len(np.unique(model._root["subject"])) if "subject" in model._root else None,
        "batches": batch_summary(model._nodes),
        "rotated": model.is_rotated,
        "selected": "selected" in model._root.attrs,
        "explained_includes_chance": _includes_chance(model),
        "log_likelihood": model.log_likelihood,
        "bic": model.bic,
        "converged": model.converged,
        "sweeps": len(model.history),
        "sources": sources,
        "overlap": overlap(np.column_stack([model[name]["observed"] for name in sources]), list(sources)),
        "covariates": {entry["name"]: described(entry) for entry in model._root.attrs["covariate_coding"]},
        "warnings": model.warnings,
    }


def _includes_chance(model: Decomposition) -> bool:
    """The paper's estimator, and the plain PCA of a lone source, report all that they fit as explained."""
    options = model.provenance["options"]
    ranks = [options["joint_rank"], *options["individual_ranks"].values()]
    is_tested = options["criterion"] == "auto" and None in ranks
    is_plain = len(model.sources) == 1 and not is_tested and model.batches is None
    return bool(components_of(model)) and (is_plain or not options["shrinkage"])


def as_text(summary: dict[str, Any]) -> str:
    rows = [[_printable(cell) for cell in row] for row in (_HEADER, *_rows(summary))]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = [
        "  ".join(
            cell.ljust(width) if i < 2 else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    ]
    count = len(summary["warnings"])
    notes = [f"{count} warning{'s' * (count > 1)}, kept with the model."] if count else []
    return "\n".join([_headline(summary), "", *table, "", _KEY, *map(_printable, _account(summary)), *notes])


def as_html(summary: dict[str, Any]) -> str:
    def cells(tag: str, row: tuple[str, ...]) -> str:
        return "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)

    body = "".join(f"<tr>{cells('td', row)}</tr>" for row in _rows(summary))
    table = f"<table><thead><tr>{cells('th', _HEADER)}</tr></thead><tbody>{body}</tbody></table>"
    notes = cells(
        "p", (_KEY, *_account(summary), *(f"Warning: {message}" for message in summary["warnings"]))
    )
    return f"<div>{cells('p', (_headline(summary),))}{table}{notes}</div>"


def _headline(summary: dict[str, Any]) -> str:
    outcome = "converged" if summary["converged"] else "NOT converged"
    return (
        f"GIPCA model of {summary['samples']:,} samples, joint rank {summary['joint_rank']}: {outcome} after "
        f"{summary['sweeps']} sweeps, log-likelihood {summary['log_likelihood']:,.1f}, BIC "
        f"{summary['bic']:,.1f}"
    )


def _account(summary: dict[str, Any]) -> list[str]:
    """What was read, beyond the table's numbers of samples and features."""
    sources, lines = summary["sources"], []
    if summary["explained_includes_chance"]:
        lines.append(CHANCE)
    if summary["rotated"]:
        lines.append("The components are rotated, so that each loads on few features.")
    if summary["selected"]:
        lines.append(
            "These components are a selection. The embedding and the imputation use all of the fit's."
        )
    if len(sources) > 1:
        groups = summary["sharing"]
        for group in groups[:_MOST_GROUPS]:
            lines.append(
                f"Shared by {', '.join(group['sources'])}: joint {number_ranges(group['components'])}."
            )
        if len(groups) > _MOST_GROUPS:
            lines.append(
                f"{len(groups) - _MOST_GROUPS} more sets of sources share the other joint components."
            )
        if summary["marginal"]:
            lines.append(
                f"Marginal: joint {number_ranges(summary['marginal'])}. These are not far beyond chance, "
                "so another cohort may not have them."
            )
        sets = (f"{count:,} in {names}" for names, count in summary["overlap"].items())
        lines.append(f"Samples: {'; '.join(sets)}.")
        if bare := [name for name, source in sources.items() if source["paired_by_position"]]:
            lines.append(f"Paired by position, for want of sample ids: {', '.join(bare)}.")
    if summary["subjects"]:
        lines.append(f"The samples are from {summary['subjects']:,} subjects.")
    for name, found in summary["batches"].items():
        lines.append(
            f"Batches of {name}: {found['batches']:,}, whose effects explain {found['explained']:.1%} of its "
            f"deviance. Their mixing is {found['mixing']:.2f}, where 1 is as if at random."
        )
    for name, source in sources.items():
        if source["left_out"]:
            lines.append(f"Left out of {name}: {'; '.join(source['left_out'])}.")
    return lines + [f"Covariate {name}: {coding}." for name, coding in summary["covariates"].items()]


def _rows(summary: dict[str, Any]) -> list[tuple[str, ...]]:
    return [
        (
            name,
            "censored " * source["censored"] + source["family"],
            f"{source['samples']:,}",
            f"{source['features']:,}",
            str(summary["individual_ranks"][name]),
            f"{source['joint_explained']:.1%}",
            f"{source['individual_explained']:.1%}",
            "unknown" if source["trust"] is None else f"{source['trust']:.1%}",
        )
        for name, source in summary["sources"].items()
    ]


def _printable(text: str) -> str:
    """A name must not be able to steer the terminal."""
    return text if text.isprintable() else ascii(text)
