"""The ranks that data of a given shape can bear."""

from dataclasses import dataclass

from gipca_dask._solver.factors import Ranks


@dataclass(frozen=True)
class Shape:
    samples: int
    rows: list[int]
    features: list[int]
    fixed: int  # the mean and the covariates
    shrinkage: bool

    def objection(self, ranks: Ranks, names: list[str] | None = None) -> str | None:
        """Why these ranks are too large, if they are."""
        joint, features = ranks.joint, sum(self.features)
        if joint and joint + self.fixed > self.samples:
            return f"the joint rank {joint} is too large: {self._allowance(self.samples)}"
        if joint > features:
            return f"the joint rank {joint} is too large: the sources have {features} features in all"
        for k, rank in enumerate(ranks.individual):
            source, features = f"source {names[k] if names else k!r}", self.features[k]
            if rank > features:
                return f"{source}: the individual rank {rank} is too large for its {features} features"
            if joint > features and not self.shrinkage:
                return f"{source}: with no shrinkage, joint rank {joint} is too large for {features} features"
            if (rank or (joint and not self.shrinkage)) and joint + rank + self.fixed > self.rows[k]:
                both = f"the joint rank {joint} and the individual rank {rank}"
                return f"{source}: {both} are too large together; its {self._allowance(self.rows[k])}"
        return None

    def _allowance(self, samples: int) -> str:
        taken = "the mean" + (f" and {self.fixed - 1} covariate columns" if self.fixed > 1 else "")
        return f"{samples} samples, less {taken}, allow {max(0, samples - self.fixed)}"
