"""The errors and warnings that users meet."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType

from gipca_dask._secrets import without_secrets


class InputError(ValueError):
    """The data, an option or an output path cannot be used. The message says where and why.

    Examples
    --------
    >>> try:
    ...     gd.fit(sources, joint_rank=-1)
    ... except gd.InputError as error:
    ...     print(error)
    joint_rank must be a whole number of at least 0, not -1
    """

    def __init__(self, *arguments: object) -> None:
        # Any message may quote what the user gave, and that may be a signed URL in the wrong place.
        super().__init__(*(without_secrets(a) if isinstance(a, str) and "://" in a else a for a in arguments))


class MissingExtraError(InputError, ImportError):
    """An optional library is needed and not installed."""


class RefusedError(InputError):
    """A web server would not give a file. Whether the file exists is not known."""


class TransportError(OSError):
    """The storage could not be reached, however often it was tried. Nothing is wrong with the input."""


class Stopped(Exception):
    """A signal or the time limit ended the work after its state was saved. Run it again to resume.

    Examples
    --------
    >>> try:
    ...     gd.fit(sources, 2, 2, checkpoint="state", time_limit=0)
    ... except gd.Stopped:
    ...     print(gd.fit(sources, 2, 2, checkpoint="state").converged)
    True
    """


class GipcaWarning(UserWarning):
    """The result stands, but something about it deserves a look.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=gd.GipcaWarning):
    ...     mistaken = gd.fit({"rna": sources["rna"].replace(family="gaussian")})
    >>> any("raw counts" in message for message in mistaken.warnings)
    True
    """


class ConvergenceWarning(GipcaWarning):
    """The fit used all its sweeps before the objective settled.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=gd.ConvergenceWarning):
    ...     gd.fit(sources, 2, 2, max_iter=1).converged
    False
    """


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional library, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module}. In the clone of gipca-dask, run: pip install '.[{extra}]'"
        ) from error


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Say what an error is about."""
    try:
        yield
    except InputError as error:
        error.args = (f"{subject}: {error}",)
        raise


def check_choice(option: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{option} must be {' or '.join(map(repr, choices))}, not {value!r}")
