"""Ctrl-C, SIGTERM and cancelled jobs, held back until a checkpoint is written."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

from sparseap.errors import SparseapError

_ECHO_SECONDS = 1
"""A signal sent both to a process and to its group arrives twice, but was meant once."""


class StoppedError(SparseapError):
    """The run was told to stop."""


class Interrupts:
    def __init__(self) -> None:
        self.pending = False
        """Any thread may set this to stop the run."""
        self._held = False

    def check(self) -> None:
        if self.pending and not self._held:
            raise StoppedError("interrupted")

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Only note a first signal, and pass it on afterwards. A second one acts at once."""
        handlers: dict[int, Any] = {}
        noted: list[tuple[int, float]] = []

        def pass_on() -> None:
            while handlers:
                signal.signal(*handlers.popitem())
            if noted:
                signal.raise_signal(noted.pop()[0])

        def note(number: int, _: object) -> None:
            self.pending = True
            if not noted:
                noted.append((number, time.monotonic()))
            elif time.monotonic() - noted[0][1] > _ECHO_SECONDS:
                pass_on()

        if threading.current_thread() is threading.main_thread():
            for number in signal.SIGINT, signal.SIGTERM:
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    handlers[number] = signal.signal(number, note)
        self._held = True
        try:
            yield
        finally:
            self._held = False
            pass_on()
        self.check()
