"""How a run tells what it is doing: to the log, as warnings, and to whoever listens."""

import contextlib
import functools
import logging
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import NamedTuple

from sparseap.errors import SparseapWarning

logger = logging.getLogger("sparseap")

listener: ContextVar[Callable[..., None]] = ContextVar("listener", default=lambda **_: None)
"""Hears the run in this thread alone, where the log mixes all the runs of a process."""


class News(NamedTuple):
    message: str
    category: type[Warning] | None
    """Of a warning. Progress has none."""


_recorded: ContextVar[list[News] | None] = ContextVar("recorded", default=None)


def report(message: str, **figures: int) -> None:
    if (news := _recorded.get()) is not None:
        news.append(News(message, None))
        return
    logger.info(message)
    listener.get()(message=message, **figures)


@functools.cache
def announce(message: str) -> None:
    """Once in a process, and not as one more line of progress that the next may replace."""
    logger.info(message, extra={"announced": True})


def warn(message: str, category: type[Warning] = SparseapWarning, stacklevel: int = 1) -> None:
    if (news := _recorded.get()) is not None:
        news.append(News(message, category))
        return
    warnings.warn(message, category, stacklevel + 1)
    listener.get()(warning=message)


@contextlib.contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """A list that fills with this thread's warnings, each once."""
    noted: list[str] = []
    outer = listener.get()

    def hear(**news: str) -> None:
        if "warning" in news and news["warning"] not in noted:
            noted.append(news["warning"])
        outer(**news)

    token = listener.set(hear)
    try:
        yield noted
    finally:
        listener.reset(token)


@contextlib.contextmanager
def recording() -> Iterator[list[News]]:
    """On a worker: hold back this thread's progress and warnings, for the driver to `replay`."""
    news: list[News] = []
    token = _recorded.set(news)
    try:
        yield news
    finally:
        _recorded.reset(token)


def replay(news: list[News]) -> None:
    for message, category in news:
        if category:
            warn(message, category)
        else:
            report(message)
