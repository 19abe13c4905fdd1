"""The options of a fit, checked."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from gipca_dask._errors import InputError, check_choice
from gipca_dask._io.matrices.labelled import suggestion
from gipca_dask._solver.factors import Ranks
from gipca_dask._solver.problem import Settings
from gipca_dask._sources.study import Study

IndividualRanks = int | Mapping[str, int | None] | None


@dataclass(frozen=True)
class Request:
    """A rank of None is to be selected."""

    joint_rank: int | None
    individual_ranks: IndividualRanks
    shrinkage: bool = True
    tol: float | None = None
    max_iter: int = 500
    seed: int = 0
    criterion: str = "auto"
    moves: str = "trades"
    max_rank: int | None = None

    def __post_init__(self) -> None:
        check_whole("joint_rank", self.joint_rank, 0, optional=True)
        if isinstance(ranks := self.individual_ranks, Mapping):
            for name, rank in ranks.items():
                check_whole(f"the individual rank of {name!r}", rank, 0, optional=True)
        else:
            check_whole("individual_ranks, unless it is a dict by source,", ranks, 0, optional=True)
        check_whole("max_iter", self.max_iter, 1)
        check_whole("seed", self.seed, 0)
        check_whole("max_rank", self.max_rank, 1, optional=True)
        if not isinstance(self.shrinkage, bool | np.bool_):
            raise InputError(f"shrinkage must be True or False, not {self.shrinkage!r}")
        if self.tol is not None and not (isinstance(self.tol, Real) and 0 <= float(self.tol) < np.inf):
            raise InputError(f"tol must be a number of at least 0, not {self.tol!r}")
        check_choice("criterion", self.criterion, ("auto", "bic", "cv"))
        check_choice("moves", self.moves, ("trades", "paper"))

    def check_batches(self, names: list[str]) -> None:
        """Batches are aligned in each source's own scores, which the joint likelihood does not have."""
        if not self.shrinkage:
            raise InputError(
                "batch= needs the default estimator, so leave out shrinkage=False. With the paper's "
                "estimator, batches that hold the same kinds of sample can be given as covariates="
            )
        if self.criterion != "auto" and None in self.given_ranks(names):
            raise InputError(
                f'batch= does not go with a search by {self.criterion!r}. Use criterion="auto", '
                "or give the ranks"
            )

    @property
    def settings(self) -> Settings:
        return Settings(None if self.tol is None else float(self.tol), int(self.max_iter), int(self.seed))

    def given_ranks(self, names: list[str]) -> list[int | None]:
        """The joint rank, then each source's."""
        ranks = self.individual_ranks
        by_name = ranks if isinstance(ranks, Mapping) else dict.fromkeys(names, ranks)
        for name in by_name:
            if name not in names:
                raise InputError(
                    f"individual_ranks names {name!r}, which is not a source. {suggestion(name, names)}"
                )
        return [None if rank is None else int(rank) for rank in (self.joint_rank, *map(by_name.get, names))]

    def least_ranks(self, names: list[str]) -> Ranks:
        joint, *individual = (rank or 0 for rank in self.given_ranks(names))
        return Ranks(joint, tuple(individual))

    def coefficients(self, study: Study) -> int:
        """About how many a feature will have, for sizing the tasks."""
        joint, *individual = (8 if rank is None else rank for rank in self.given_ranks(study.names))
        return study.covariates.fixed.shape[1] + joint + max(individual)

    def as_json(self, names: list[str]) -> dict[str, Any]:
        joint, *individual = self.given_ranks(names)
        return {
            "joint_rank": joint,
            "individual_ranks": dict(zip(names, individual, strict=True)),
            "shrinkage": bool(self.shrinkage),
            **asdict(self.settings),
            "criterion": self.criterion,
            "moves": self.moves,
            "max_rank": self.cap,
        }

    @property
    def cap(self) -> int:
        """A search fits every candidate, so its cap is lower."""
        return int(self.max_rank or (50 if self.criterion == "auto" else 20))

    def first_defaults(self) -> dict[str, Any]:
        """What the options that are left out were in checkpoints of format 1."""
        return {
            name: value for name, value in (("tol", 1e-6), ("max_rank", 20)) if getattr(self, name) is None
        }


def check_whole(option: str, value: object, least: int, *, optional: bool = False) -> None:
    if value is None and optional:
        return
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) < 2**63:
        raise InputError(f"{option} must be a whole number of at least {least}, not {value!r}")
