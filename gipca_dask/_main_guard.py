"""One line, in place of pages of tracebacks, for a script that starts workers without a main guard.

Each worker process imports the script again, and so would start workers of its own.
"""

import multiprocessing
import re
import sys
from pathlib import Path
from types import TracebackType

_ANY_GUARD = re.compile(rb"__name__|current_process|parent_process")


def watch_for_missing_guard() -> None:
    """Does nothing unless the program is a script that has no guard of any kind."""
    in_worker = getattr(multiprocessing.current_process(), "_inheriting", False)
    script = getattr(sys.modules.get("__mp_main__" if in_worker else "__main__"), "__file__", None)
    if script is None or not _is_unguarded(Path(script)):
        return
    if in_worker:
        raise SystemExit(
            f"gipca: {Path(script).name} starts worker processes, and each runs it again. "
            'Put its code under `if __name__ == "__main__":`.'
        )
    usual = sys.excepthook

    def quiet_if_said(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        if not (kind is RuntimeError and str(error).startswith("Nanny failed to start") and _ended(error)):
            usual(kind, error, trace)

    sys.excepthook = quiet_if_said


def _ended(error: BaseException) -> bool:
    """Whether the worker's process ended by itself, as it does above."""
    return "failed to start worker process" in str(error.__cause__)


def _is_unguarded(script: Path) -> bool:
    try:
        # A package's __main__.py is not run again.
        return (
            script.suffix == ".py"
            and script.stem != "__main__"
            and not _ANY_GUARD.search(script.read_bytes())
        )
    except OSError:
        return False
