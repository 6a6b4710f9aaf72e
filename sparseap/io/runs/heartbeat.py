"""Whether a job's driver is alive."""

import math
import threading
import time

from sparseap.io.runs.status import JobFiles

_POLL_SECONDS = 0.1


class Heartbeat:
    """Watches a job's status for changes, and times them by this machine's clock alone.

    The time in the status is from the driver's clock, so all that counts is whether it changes.
    """

    def __init__(self, files: JobFiles) -> None:
        self._files = files
        self._lock = threading.Lock()
        self._updated: str | None = None
        self._looked_at = -math.inf
        # The latest beat fell between these two.
        self._earliest = -math.inf
        self._latest = math.inf

    def is_silent(self, seconds: float) -> bool:
        """Whether the job claims to be running, but has given no beat for `seconds`.

        Unless earlier calls settle that, this waits for the next beat, or for that long.
        """
        with self._lock:
            while self._look() == "running":
                if self._looked_at - self._earliest < seconds:
                    return False
                if self._looked_at - self._latest >= seconds:
                    return True
                time.sleep(_POLL_SECONDS)
            return False

    def _look(self) -> str:
        """Note any new beat, and return the job's state."""
        now = time.monotonic()
        status = self._files.read()
        if status.updated != self._updated:
            self._updated = status.updated
            self._earliest = self._looked_at
            self._latest = time.monotonic()
        self._looked_at = now
        return status.state
