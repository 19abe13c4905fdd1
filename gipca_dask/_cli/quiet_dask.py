"""Keeps Dask's log out of a command's output. The workers that the command starts preload this module."""

import logging


def dask_setup(_worker: object = None) -> None:
    """Dask's own `silence_logs` ends when a worker or cluster closes, before its last connections do."""
    for handler in logging.getLogger("distributed").handlers:
        handler.addFilter(_is_critical)


def _is_critical(record: logging.LogRecord) -> bool:
    return record.levelno >= logging.CRITICAL
