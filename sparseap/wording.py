"""Figures and options in words, the same in the terminal and in a report."""

import dataclasses
import decimal
import shlex
from typing import Any

from sparseap.options import Options, ReadOptions

_DEFAULTS = dataclasses.asdict(Options()) | dataclasses.asdict(ReadOptions()) | {"init": "messages"}


def flag(name: str) -> str:
    """On the command line, for an argument in Python."""
    return f"--{name.removeprefix('n_').replace('_', '-')}"


def spelled(options: dict[str, Any]) -> str:
    """Those that are not at their defaults, as on the command line."""
    return " ".join(
        flag(name) if value is True else f"{flag(name)} {shlex.quote(_short(value))}"
        for name, value in options.items()
        if value != _DEFAULTS.get(name)
    )


def _short(value: object) -> str:
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def percent(gap: float) -> str:
    """Rounded up, so that a proven gap stays true."""
    return f"{decimal.Context(2, decimal.ROUND_UP).create_decimal(100 * gap):f}%"


def printable(text: str) -> str:
    return "".join(sign if sign.isprintable() else " " for sign in text)
