"""Hiding the passwords and tokens that a URL may carry, in all that is printed or saved."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

_URL = re.compile(r"://\S+")
_PASSWORD = re.compile(r"(://[^/:]*:)(?!:|\d+/)(.*)@")
"""Up to the last @, since people seldom escape theirs. Neither a port nor a chain is one."""
_TOKEN = re.compile(r"(https?://)[^\s/:]+@")
_PARAMETER = re.compile(r"""([?&#][^=&?]+=)[^&'"]*[^&'":,;)]""")
"""Signed URLs have their secrets in the query, under names that differ with each service."""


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
