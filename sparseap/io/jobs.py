"""What a job keeps beside its output, and whether it is alive. See docs/reference/formats.md."""

import dataclasses
import math
import threading
import time
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, Literal, NamedTuple

from sparseap.errors import InputError
from sparseap.io.documents import Format
from sparseap.io.files import Location

FORMAT = Format("sparseap-job", 1, "remove it")

HEARTBEAT_SECONDS = 1
"""A running job rewrites its status this often."""

_POLL_SECONDS = 0.1


@dataclass
class Status:
    job: str
    state: Literal["queued", "running", "finished", "failed", "cancelled", "lost"] = "queued"
    updated: str = ""
    message: str | None = None
    iteration: int | None = None
    clusters: int | None = None
    changing: int | None = None
    starts: int = 0
    """How often its driver has started: once, and again each time that its worker died."""
    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    summary: dict[str, Any] | None = None

    @property
    def active(self) -> bool:
        return self.state in ("queued", "running")


class JobFiles(NamedTuple):
    """A job is known by its output."""

    output: Location

    @property
    def status(self) -> Location:
        return self.output.with_suffix(".status.json")

    @property
    def folder(self) -> Location:
        """For what the job needs until it has finished."""
        return self.output.with_suffix(".job")

    @property
    def lease(self) -> Location:
        """Names the one driver that may go on. Any other stops, and writes nothing more."""
        return self.folder / "ticket"

    @property
    def cancellation(self) -> Location:
        return self.folder / "cancel"

    def holder(self) -> str:
        try:
            return self.lease.read().decode()
        except FileNotFoundError:
            return ""

    def has_own_status(self) -> bool:
        """Whether the file of that name is a job's, even if it is damaged."""
        return FORMAT.is_of(self.status)

    def read(self) -> Status:
        try:
            return Status(**FORMAT.read(self.status))
        except FileNotFoundError:
            raise InputError(f"no job writes {self.output}: there is no {self.status}") from None

    def write(self, status: Status) -> None:
        status.updated = datetime.now(UTC).isoformat(timespec="milliseconds")
        drafts = self.folder if self.folder.is_local and self.folder.is_folder() else None
        FORMAT.write(self.status, dataclasses.asdict(status), drafts)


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
