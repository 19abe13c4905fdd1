"""A Zarr array may name pickle as its codec, and reading it would then run any code that it holds."""

import json
from typing import Any

from zarr.storage import WrapperStore

_METADATA = (".zarray", ".zmetadata", "zarr.json")


class WithoutPickles(WrapperStore):
    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        found = await super().get(key, prototype, byte_range)
        if found is not None and key.endswith(_METADATA):
            json.loads(found.to_bytes(), object_hook=_refuse_pickle)
        return found


def _refuse_pickle(entry: dict[str, Any]) -> dict[str, Any]:
    if entry.get("id") == "pickle" or entry.get("name") == "numcodecs.pickle":
        raise PermissionError("it uses the pickle codec, which could run any code")
    return entry
