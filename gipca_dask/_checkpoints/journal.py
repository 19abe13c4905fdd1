"""Where long work notes its state, so that it can be resumed."""

from typing import Any

import numpy as np

# Numeric, boolean or fixed-width text arrays of any shape, 0-d too. Keys are identifiers.
Record = dict[str, np.ndarray]


class Journal:
    """Remembers nothing; a checkpoint overrides it.

    The work is deterministic, so each slot may fall back to an older record on its own.
    """

    def confirm(self, identity: dict[str, Any]) -> None:
        """Say which data the first pass found. Raises `InputError` if the records come from other data."""

    def recall(self, slot: str) -> Record | None:
        """The newest whole record of a slot."""
        return None

    def record(self, slot: str, record: Record) -> None:
        """Replace a slot's record. The caller leaves the arrays unchanged. May raise `Stopped`."""

    def forget(self, prefix: str) -> None:
        """Drop the slots whose names begin so, once the record in hand is whole."""

    def poll(self) -> None:
        """Called about once a second while a pass waits for its tasks. May raise `Stopped`."""
