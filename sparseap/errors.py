"""What sparseap raises and warns, and hiding the secrets of URLs in all that it prints or saves."""

import contextlib
import importlib
import re
from collections.abc import Iterator
from types import ModuleType
from typing import Any

_URL = re.compile(r"://\S+")
_PASSWORD = re.compile(r"(://[^/:]*:)(?!:|\d+/)(.*)@")
"""Up to the last @, since people seldom escape theirs. Neither a port nor a chain is one."""
_TOKEN = re.compile(r"(https?://)[^\s/:]+@")
_PARAMETER = re.compile(r"""([?&#][^=&?]+=)[^&'"]*[^&'":,;)]""")
"""Signed URLs have their secrets in the query, under names that differ with each service."""


class SparseapError(Exception):
    """Any failure that sparseap explains. Its message says what went wrong, and what to do."""

    def __init__(self, message: object = "") -> None:
        super().__init__(redacted(str(message)))


class InputError(SparseapError, ValueError):
    """The input or an option cannot be used as given. It is also a `ValueError`."""


class ConstraintError(InputError):
    """What was asked for, such as a number of clusters, cannot be met.

    Its attribute ``result`` has the nearest answer that was found. It is None where every answer
    would break a limit on the clusters or a link.
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class SparseapWarning(UserWarning):
    """Any warning of sparseap. The run goes on."""


class ConvergenceWarning(SparseapWarning):
    """Message passing reached its iteration limit. The result is still a valid clustering."""


class WorkerLostError(SparseapError):
    """A worker has died, frozen or become unreachable. The runtime deals with this itself."""


class StateLostError(SparseapError):
    """The hosts have changed, and what earlier stages left with them is gone."""


class FilesLostError(SparseapError):
    """A lost worker had temporary files that no other has. The run starts again."""


class StoppedError(SparseapError):
    """The run was told to stop."""


def explain(error: Exception) -> str:
    """Any failure, in words for the user."""
    if isinstance(error, SparseapError | OSError):
        return redacted(str(error))
    if isinstance(error, MemoryError):
        return "out of memory"
    return redacted(f"unexpected {type(error).__name__}: {error} (SPARSEAP_DEBUG=1 shows where)")


def redacted(text: str) -> str:
    """With *** for the secrets of each URL in it.

    >>> redacted("cannot open ftp://ann:word@host:21/a.csv or https://host/b.csv?sig=1f")
    'cannot open ftp://ann:***@host:21/a.csv or https://host/b.csv?sig=***'
    """
    return _TOKEN.sub(r"\1***@", _URL.sub(lambda url: redacted_url(url[0]), text))


def redacted_url(url: str) -> str:
    """For text that is one path or URL, in which a password may have blanks too."""
    if "://" not in url:
        return url
    url = _TOKEN.sub(r"\1***@", _PASSWORD.sub(r"\1***@", url))
    return _PARAMETER.sub(r"\1***", url)


def redacted_values(options: dict[str, Any]) -> dict[str, Any]:
    return {name: redacted_url(v) if isinstance(v, str) else v for name, v in options.items()}


def has_unescaped_password(url: str) -> bool:
    """A piece of such a password would be taken for the port or the path, and quoted as that."""
    found = (_PASSWORD.search(link) for link in url.split("::"))
    return any(each and re.search("[/?#]", each[2].partition("@")[0]) for each in found)


@contextlib.contextmanager
def redacting_errors() -> Iterator[None]:
    """Libraries quote URLs in their errors. Such an error is replaced, and its causes dropped."""
    try:
        yield
    except Exception as error:
        if not _has_secret(error):
            raise
        kinds = (kind for kind in type(error).__mro__ if kind.__module__ in _PLAIN_MODULES)
        raise next(kinds)(redacted(str(error))) from None


_PLAIN_MODULES = "builtins", "sparseap.errors"
"""Their errors can be made from a message alone."""


def _has_secret(error: BaseException | None) -> bool:
    if error is None:
        return False
    cause = error.__cause__ if error.__suppress_context__ else error.__context__
    return redacted(str(error)) != str(error) or _has_secret(cause)


def library(name: str, extra: str, need: str) -> ModuleType:
    """Import one that comes with an `extra`. `need` says which file calls for it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        package = name.partition(".")[0]
        raise InputError(f"{need}, which needs {package}: install sparseap[{extra}]") from error
