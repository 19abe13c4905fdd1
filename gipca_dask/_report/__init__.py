"""The self-contained HTML report."""

from gipca_dask._report.page import write_report

__all__ = ["write_report"]
