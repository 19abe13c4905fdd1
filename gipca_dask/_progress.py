"""A bar with the time left, for work that takes long, where somebody is watching."""

import logging
import sys
import warnings
from types import TracebackType
from typing import Any

_PATIENCE_SECONDS = 2.0
_FORMAT = "{desc} {bar} {n_fmt}/{total_fmt} [{elapsed}, about {remaining} left]"
_LONGEST_TITLE = 36  # a long path would push the time left out of a terminal


_shown: set[int] = set()  # the bars that are on the screen


def is_shown() -> bool:
    return bool(_shown)


def _is_watched() -> bool:
    """In a terminal or a notebook, unless the package's log has been turned down, as `--quiet` does."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    visible = hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())
    return visible and logging.getLogger("gipca_dask").level < logging.WARNING


class Progress:
    def __init__(self, title: str, steps: int | None = None) -> None:
        self._bar: Any = None
        if _is_watched():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # a notebook without widgets gets the plain bar
                from tqdm.auto import tqdm
            if len(title) > _LONGEST_TITLE:
                title = f"{title[:8]}...{title[11 - _LONGEST_TITLE :]}"
            timing = {"delay": _PATIENCE_SECONDS, "mininterval": _PATIENCE_SECONDS / 20}
            self._bar = tqdm(desc=title, total=steps, leave=False, bar_format=_FORMAT, **timing)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self._bar is not None:
            self._bar.close()
            _shown.discard(id(self))

    def advance(self, left: int | None = None, steps: int = 1) -> None:
        """`left` is a new guess at the steps still to come."""
        if self._bar is not None:
            self._bar.total = self._bar.total if left is None else self._bar.n + steps + left
            if self._bar.update(steps):
                _shown.add(id(self))
