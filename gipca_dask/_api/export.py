"""Results to files."""

from gipca_dask._io.outputs import check_output, writing_file

__all__ = ["check_output", "writing_file"]
