"""What sparseap raises and warns."""


class SparseapError(Exception):
    """Any failure that sparseap explains. Its message says what went wrong, and what to do."""


class InputError(SparseapError, ValueError):
    """The input or an option cannot be used as given. It is also a `ValueError`."""


class SparseapWarning(UserWarning):
    """Any warning of sparseap. The run goes on, but perhaps not as it was meant."""


class ConvergenceWarning(SparseapWarning):
    """Message passing reached its iteration limit. The result is still a valid clustering."""


def explain(error: Exception) -> str:
    """Any failure, in words for the user."""
    if isinstance(error, SparseapError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory"
    return f"unexpected {type(error).__name__}: {error} (SPARSEAP_DEBUG=1 shows where)"
