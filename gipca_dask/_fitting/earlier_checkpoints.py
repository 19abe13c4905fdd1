"""Telling a checkpoint of format 1 or 2, whose files must be read as they were then."""

from io import BytesIO

from gipca_dask._checkpoints.checkpoint import checkpoint_folder
from gipca_dask._checkpoints.encoding import DamagedRecord, decode
from gipca_dask._io.locations import Location, StorageOptions
from gipca_dask._io.read_options import RULES
from gipca_dask._sources.study import Study

_ENTRY = "the version of the rules of reading"


def reading_rules(study: Study) -> dict[str, int]:
    """What to add to a checkpoint's identity. Format 1 had no such entry."""
    return {} if study.earlier else {_ENTRY: study.rules}


def rules_of(checkpoint: Location | None, storage_options: StorageOptions) -> int:
    """The version of the rules by which its files were read; today's if it is new."""
    if checkpoint is None:
        return RULES
    folder = checkpoint_folder(checkpoint, storage_options)
    for name in folder.entries():
        if name.endswith(".npz"):
            try:
                header, _ = decode(BytesIO((folder / name).read()), header_only=True)
            except (DamagedRecord, FileNotFoundError):
                continue
            return min(RULES, header["options"].get(_ENTRY, 1))
    return RULES
