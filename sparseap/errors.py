"""What sparseap raises and warns."""

from typing import Any

from sparseap.redaction import redacted


class SparseapError(Exception):
    """Any failure that sparseap explains. Its message says what went wrong, and what to do."""

    def __init__(self, message: object = "") -> None:
        super().__init__(redacted(str(message)))


class InputError(SparseapError, ValueError):
    """The input or an option cannot be used as given. It is also a `ValueError`."""


class ConstraintError(InputError):
    """What was asked for, such as a number of clusters, cannot be met. No work is lost.

    Its attribute ``result`` has the nearest answer that was found.
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class SparseapWarning(UserWarning):
    """Any warning of sparseap. The run goes on."""


class ConvergenceWarning(SparseapWarning):
    """Message passing reached its iteration limit. The result is still a valid clustering."""


def explain(error: Exception) -> str:
    """Any failure, in words for the user."""
    if isinstance(error, SparseapError | OSError):
        return redacted(str(error))
    if isinstance(error, MemoryError):
        return "out of memory"
    return redacted(f"unexpected {type(error).__name__}: {error} (SPARSEAP_DEBUG=1 shows where)")
