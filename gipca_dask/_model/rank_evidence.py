"""The path of `criterion="auto"`, as the evidence for each component of each part."""

import pandas as pd

from gipca_dask._model.decomposition import Decomposition
from gipca_dask._model.layout import RANK_PREFIX


def rank_evidence(model: Decomposition) -> pd.DataFrame | None:
    """The `source` (None for the joint part), `rank`, `evidence` and `kept` of every component tested.

    None if the ranks were given, or found by a search.
    """
    path = model.rank_path
    if path is None or not path["move"].str.startswith("test ").all():
        return None
    given = model.provenance["options"]["individual_ranks"]
    reached = {name: given[name] or 0 for name in model.sources}
    rows = []
    for step in path.to_dict("records"):
        owner, rank = None, step["joint_rank"]
        if step["move"] != "test joint":  # the step tries one more component for one source
            owner = next(name for name in reached if step[RANK_PREFIX + name] > reached[name])
            rank = reached[owner] + 1
            reached[owner] += step["accepted"]
        rows.append((owner, rank, step["criterion"], step["accepted"]))
    table = pd.DataFrame(rows, columns=["source", "rank", "evidence", "kept"], dtype=object)
    return table.astype({"rank": int, "evidence": float, "kept": bool})


def by_part(evidence: pd.DataFrame) -> list[tuple[str | None, pd.DataFrame]]:
    owners = evidence["source"].tolist()
    return [(owner, evidence[[one == owner for one in owners]]) for owner in dict.fromkeys(owners)]
