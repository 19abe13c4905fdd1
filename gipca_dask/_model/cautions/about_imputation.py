"""Where imputed values deserve less trust than they seem to, in a fit or among new samples."""

import pandas as pd

from gipca_dask._io.matrices.labelled import examples
from gipca_dask._model import layout
from gipca_dask._model.layout import Nodes
from gipca_dask._model.stored_batches import known_shares
from gipca_dask._solver.imputation.calibration import NO_TRUST
from gipca_dask._solver.imputation.support import FAR

# By chance, under one sample in a hundred lies far out.
_FEWEST_FAR, _LEAST_FAR_SHARE = 3, 0.02


def about_imputation(nodes: Nodes, samples: pd.Index) -> list[str]:
    present, messages = layout.presence(nodes), []
    for has, (name, node) in zip(present.T, layout.source_nodes(nodes, "imputation").items(), strict=True):
        imputed = present[~has].any(axis=1) | (node["absent_rule"].values > 0)
        count, trust = int(imputed.sum()), float(node["trust"])
        far = (
            samples[~has][node["absent_likeness"].values < FAR] if "absent_likeness" in node else samples[:0]
        )
        if len(far) >= min(count, max(_FEWEST_FAR, _LEAST_FAR_SHARE * count)) > 0:
            messages.append(
                f"Source {name!r} is imputed for {len(far):,} samples that are unlike all those that have "
                f"it, in their other sources or their covariates: {examples(far)}. Those values are "
                f"extrapolated, and may be far off. See sample_trust({name!r})."
            )
        if count and not trust >= NO_TRUST:
            cause = (
                "too few samples have it together with them"
                if pd.isna(trust)
                else f"they are expected to explain {trust:.1%} of its deviance"
            )
            if trust >= 0 and known_shares(nodes, name)[~has][imputed].mean() < 0.5:
                cause += ", in part because a batch's effect is unknown on the features that it lacks"
            messages.append(
                f"Source {name!r} cannot be predicted from the other sources: {cause}. Its {count:,} imputed "
                "samples are little better than the feature means."
            )
    return messages
