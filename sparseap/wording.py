"""Figures, options and messages in the words of the caller, who is in Python or in a shell.

Every message is written, raised and stored as a Python caller should read it. It names options and
functions between backticks, and only what shows it on the command line translates them:

    in the message                  in a shell
    `n_clusters`                    --clusters
    `refine="search"`               --refine search
    `symmetric=True`                --symmetric
    `header=False`                  --no-header
    `sparseap.graph.points()`       `sparseap graph points`

Messages also hold ids and paths, which must stay as they are. So only those exact forms are
translated, only with a name that sparseap has, and only where they stand as a word of their own.
"""

import contextlib
import decimal
import itertools
import json
import re
import shlex
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

from sparseap.options import ClusterOptions
from sparseap.signatures import OPTION_NAMES

_DEFAULTS = {name: each.default for name, each in ClusterOptions.options.items()}
_DEFAULTS |= {
    "symmetric": False,
    "weights": "similarity",
}  # A result has them as they were settled.
_FLAGS = {"n_clusters": "--clusters", "client": "--scheduler"}
_COMMANDS = {
    "import_graph": "import",
    "cluster_points": "cluster-points",
    "cross_validate": "sweep --cross-validate",
}
_MENTION = re.compile(
    r"""
    (?<![^\s(]) `
    (?: (?P<option>[a-z_]+) (?: = (?P<value> "[^"`]*" | [\w.+-]* ) )?
      | sparseap\. (?P<function>[a-z_.]+) \(\)
    )
    ` (?= [.,;:)]* (?:\s|$) )
    """,
    re.VERBOSE,
)

_in_shell = ContextVar("in_shell", default=False)


BY_EXEMPLARS = "stable exemplars"
BY_ANSWER = "steady answer"
BY_LIMIT = "iteration limit"
"""What may end the passing of messages."""


class Scope(NamedTuple):
    """What a bound covers."""

    has_all_pairs: bool
    has_kept: bool
    """Whether only the clusterings with the kept exemplars count."""
    counts_constraints: bool | None = None
    """Whether only those count that keep to the limits on clusters and the links, if any."""

    @property
    def proviso(self) -> str:
        constraints = {None: "", True: ", with the constraints", False: ", without the constraints"}
        return ", with the kept exemplars" * self.has_kept + constraints[self.counts_constraints]

    def __str__(self) -> str:
        return ("all pairs" if self.has_all_pairs else "stored edges") + self.proviso


SCOPES = {
    str(scope): scope
    for scope in map(Scope._make, itertools.product(*[(True, False)] * 2, (True, False, None)))
}
"""By the words that a result has for them."""


@contextlib.contextmanager
def called_from_shell() -> Iterator[None]:
    """Within this, `for_caller` and `spelled` use the words of the command line."""
    token = _in_shell.set(True)
    try:
        yield
    finally:
        _in_shell.reset(token)


def is_in_shell() -> bool:
    return _in_shell.get()


def for_caller(message: str) -> str:
    """For a page, on which backticks mark what is set as code."""
    return for_shell(message, quote="`") if _in_shell.get() else message


def for_shell(message: str, quote: str = "") -> str:
    """Translate a message for the command line, with `quote` on both sides of each flag.

    >>> for_shell('give `n_clusters` and `init="random"`, or use `sparseap.import_graph()`')
    'give --clusters and --init random, or use `sparseap import`'
    """

    def translate(mention: re.Match[str]) -> str:
        if function := mention["function"]:
            return f"`sparseap {_COMMANDS.get(function, function.replace('.', ' '))}`"
        if mention["option"] not in OPTION_NAMES:
            return mention[0]
        written = mention["value"] or "True"  # The flag alone, in either case.
        value = {"True": True, "False": False}.get(written, written.strip('"'))
        return quote + as_flag(mention["option"], value) + quote

    return _MENTION.sub(translate, message)


def flag(name: str) -> str:
    """On the command line, for an argument in Python."""
    return _FLAGS.get(name, f"--{name.replace('_', '-')}")


def spelled(options: dict[str, Any]) -> str:
    """Those that are not at their defaults, as the caller would write them."""
    given = {
        name: value for name, value in options.items() if value not in (None, _DEFAULTS.get(name))
    }
    if _in_shell.get():
        return " ".join(as_flag(name, value) for name, value in given.items())
    return ", ".join(_as_keyword(name, value) for name, value in given.items())


def as_flag(name: str, value: object) -> str:
    if value is True:
        return flag(name)
    if value is False:
        return "--directed" if name == "symmetric" else flag(f"no_{name}")
    return f"{flag(name)} {shlex.quote(short(value))}"


def _as_keyword(name: str, value: object) -> str:
    text = json.dumps(value, ensure_ascii=False) if isinstance(value, str) else short(value)
    return f"{name}={text}"


def short(value: object) -> str:
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def percent(gap: float) -> str:
    """Rounded up, so that a proven gap stays true."""
    return f"{decimal.Context(2, decimal.ROUND_UP).create_decimal(100 * gap):f}%"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def printable(text: str) -> str:
    return "".join(sign if sign.isprintable() else " " for sign in text)
