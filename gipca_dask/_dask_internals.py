"""Every use of a part of Dask that is not public. The work goes on without any of them."""

import logging
from collections.abc import Callable, Iterable
from typing import Any

log = logging.getLogger("gipca_dask")


def _if_possible(purpose: str, action: Callable[[], Any]) -> Any:
    try:
        return action()
    except Exception as error:  # a lost scheduler too: the next public call reports that
        log.debug("this version of Dask cannot %s: %r", purpose, error)
        return None


def forget_sent_messages(client: Any) -> None:
    """Dask keeps each connection's last 1,000 messages for debugging, and with them every pass's factors."""
    _if_possible("clear its log", lambda: client.scheduler_comm.recent_message_log.clear())


def forget_messages_of_scheduler(client: Any) -> None:
    _if_possible("clear its logs", lambda: client.run_on_scheduler(_clear_message_logs))


def _clear_message_logs(dask_scheduler: Any) -> None:
    for stream in dask_scheduler.stream_comms.values():
        stream.recent_message_log.clear()


def unpin(client: Any, keys: list[Any]) -> bool | None:
    """Let tasks run on any worker. False until the scheduler knows them all, and None if it cannot."""
    return _if_possible("lift restrictions", lambda: client.run_on_scheduler(_lift_restrictions, keys))


def _lift_restrictions(keys: list[Any], dask_scheduler: Any) -> bool:
    known = dask_scheduler.tasks
    if not all(key in known for key in keys):
        return False
    dask_scheduler.set_restrictions(dict.fromkeys(keys, ()))
    return True


def needs_the_scheduler(tasks: Iterable[Any]) -> bool:
    """A peer-to-peer rechunk or shuffle has a barrier of a class of its own."""
    return any(type(task).__module__.startswith("distributed.shuffle") for task in tasks)
