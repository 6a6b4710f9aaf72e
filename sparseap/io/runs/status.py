"""What a job keeps beside its output. docs/reference/formats.md describes it."""

import dataclasses
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, Literal, NamedTuple

from sparseap.errors import InputError
from sparseap.io.documents import Format
from sparseap.io.files import Location

FORMAT = Format("sparseap-job", 1, "remove it")

HEARTBEAT_SECONDS = 1
"""A running job rewrites its status this often."""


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
    def ticket(self) -> Location:
        """Names the one driver that may go on. Any other stops, and writes nothing more."""
        return self.folder / "ticket"

    @property
    def cancellation(self) -> Location:
        return self.folder / "cancel"

    def holder(self) -> str:
        try:
            return self.ticket.read().decode()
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
