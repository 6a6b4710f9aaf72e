"""What sparseap raises and warns."""


class SparseapError(Exception):
    """A failure whose message says all that the user needs to know."""


class InputError(SparseapError, ValueError):
    """The input or an option cannot be used as given."""


class SparseapWarning(UserWarning):
    """The run goes on, but perhaps not as the user meant."""


class ConvergenceWarning(SparseapWarning):
    """Message passing reached its iteration limit. The result is still a valid clustering."""


def explain(error: Exception) -> str:
    """Any failure, in words for the user."""
    if isinstance(error, SparseapError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory"
    return f"unexpected {type(error).__name__}: {error} (SPARSEAP_DEBUG=1 shows where)"
