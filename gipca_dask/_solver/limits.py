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
        joint = ranks.joint
        taken = "the mean" + (f" and {self.fixed - 1} covariate columns" if self.fixed > 1 else "")
        if joint and joint + self.fixed > self.samples:
            return f"the joint rank {joint} is too large: {self.samples} samples, less {taken}, allow {max(0, self.samples - self.fixed)}"
        if joint > sum(self.features):
            return (
                f"the joint rank {joint} is too large: the sources have {sum(self.features)} features in all"
            )
        for k, (rank, rows, features) in enumerate(
            zip(ranks.individual, self.rows, self.features, strict=True)
        ):
            source = f"source {names[k] if names else k!r}"
            if rank > features:
                return f"{source}: the individual rank {rank} is too large for its {features} features"
            if joint > features and not self.shrinkage:
                return f"{source}: without shrinkage, the joint rank {joint} is too large for its {features} features"
            if (rank or (joint and not self.shrinkage)) and joint + rank + self.fixed > rows:
                return (
                    f"{source}: the joint rank {joint} and the individual rank {rank} are too large together; "
                    f"its {rows} samples, less {taken}, allow {max(0, rows - self.fixed)}"
                )
        return None
