"""How an option is stated once: as a field, from which all else is made.

The field has the name, the type, the default and the check. Its docstring has the help, whose first
paragraph serves Python and the command line alike (see `sparseap.wording`). Later paragraphs are
for Python alone. `takes` makes a function's signature and docstring from such fields, and
`sparseap.cli.flags` a command's flags.
"""

import ast
import contextlib
import dataclasses
import functools
import inspect
import itertools
import math
import numbers
import re
import sys
import textwrap
import types
import typing
from collections.abc import Callable, Sequence
from dataclasses import MISSING, dataclass
from enum import Enum
from typing import (
    Any,
    ClassVar,
    Concatenate,
    Literal,
    NamedTuple,
    ParamSpec,
    TypeVar,
    dataclass_transform,
    get_args,
    get_origin,
)

from sparseap.errors import InputError

P = ParamSpec("P")
R = TypeVar("R")
Group = TypeVar("Group", bound="OptionGroup")
Function = TypeVar("Function", bound=Callable[..., Any])
Check = Callable[[str, Any], None]
"""Is given an option's name and a value other than None, and raises `InputError`."""

OPTION_NAMES: set[str] = set()
"""Those of all the groups that have been defined."""

_TYPE_NAMES = {"PathLike": "path", "Sequence": "list"}
_ENTRY = re.compile(r"^(\w+) : (.+)\n((?:(?:    .*)?\n)*)", re.MULTILINE)
_PARAMETERS = re.compile(r"^Parameters\n-+\n(.*?)(?=^\w[\w ]*\n-+\n)", re.MULTILINE | re.DOTALL)


class Heading(Enum):
    """Under which the options stand in the help, in this order."""

    MAIN = "Main options"
    CONSTRAINTS = "Weights and limits"
    CLUSTERS = "Constraints on the clusters"
    REFINING = "Improving the answer"
    MESSAGES = "Passing messages"
    READING = "Reading the input"
    TEXT = "How text was saved"
    RUNNING = "Running"
    OUTPUT = "Output"


class Option(NamedTuple):
    default: Any = MISSING
    check: Check | None = None
    accepts: str = ""
    """The type in words, where the annotation does not tell it."""
    metavar: str | None = None
    heading: Heading | None = None
    annotation: Any = Any
    help: str = ""

    @property
    def types(self) -> list[Any]:
        """The members of the annotation's union, apart from None."""
        is_union = get_origin(self.annotation) in (typing.Union, types.UnionType)
        members = get_args(self.annotation) if is_union else [self.annotation]
        return [member for member in members if member is not type(None)]

    @property
    def choices(self) -> tuple[str, ...]:
        first, *others = self.types
        return get_args(first) if get_origin(first) is Literal and not others else ()

    def type_in_words(self) -> str:
        if self.choices:
            return "{" + ", ".join(f'"{choice}"' for choice in self.choices) + "}"
        names = [_TYPE_NAMES.get(each.__name__, each.__name__) for each in self.types]
        return self.accepts or " or ".join(names)


def option(
    default: Any = MISSING,
    check: Check | None = None,
    *,
    accepts: str = "",
    metavar: str | None = None,
    heading: Heading | None = None,
) -> Any:
    """For a field that needs more than a default. By default the `heading` is its group's."""
    return Option(default, check, accepts, metavar, heading)


def like(group: type["OptionGroup"], **changes: Any) -> Any:
    """For a field that is as the one of the same name in `group`, but for the `changes`."""
    return lambda name: group.options[name]._replace(**changes)


@dataclass_transform(kw_only_default=True, frozen_default=True)
class OptionGroup:
    """Options that travel together. A subclass is a frozen dataclass that checks its values.

    It may define `check_together`, for what no single field can tell.
    """

    options: ClassVar[dict[str, Option]] = {}
    """With the inherited ones, in the order of the help."""

    def __init_subclass__(cls, heading: Heading = Heading.MAIN) -> None:
        found = _own_options(cls, heading)
        for base in cls.__bases__:
            found |= {k: v for k, v in getattr(base, "options", {}).items() if k not in found}
        order: list[Heading | None] = list(Heading)
        cls.options = dict(sorted(found.items(), key=lambda x: order.index(x[1].heading)))
        OPTION_NAMES.update(found)
        dataclass(frozen=True, kw_only=True, repr=False)(cls)  # A URL may have a password.

    def __post_init__(self) -> None:
        for name, each in self.options.items():
            value = getattr(self, name)
            if value is None and (each.default is None or each.annotation is Any):
                continue
            if each.choices:
                check_choice(name, value, each.choices)
            if each.check:
                each.check(name, value)
            if each.types == [bool]:
                vars(self)[name] = bool(value)
            elif getattr(value, "ndim", None) == 0 and each.annotation is not Any:
                vars(self)[name] = value.item()  # NumPy's numbers have no place in JSON.
        for group in reversed(type(self).__mro__):
            if "check_together" in vars(group):
                vars(group)["check_together"](self)

    def only(self, group: type[Group], **changes: Any) -> Group:
        """Those options that another group has too. Its others keep their defaults."""
        shared = {name: getattr(self, name) for name in group.options if name in self.options}
        return group(**shared | changes)


def takes(
    group: Callable[P, Any],
) -> Callable[[Callable[..., R]], Callable[Concatenate[Any, P], R]]:
    """For a function of one input and `**options`: shows the fields of `group` in their place."""
    return functools.partial(_with_options, group)


def takes_two(
    group: Callable[P, Any],
) -> Callable[[Callable[..., R]], Callable[Concatenate[Any, Any, P], R]]:
    """The same for a function of two inputs, which type checkers need to be told."""
    return functools.partial(_with_options, group)


def public(kind: type[R]) -> type[R]:
    """For a class that users pickle. Its pickles name the package, and so outlast any move."""
    kind.__module__ = "sparseap"
    return kind


def documented(*groups: type[OptionGroup]) -> Callable[[Function], Function]:
    """Complete the Parameters section of a docstring, in the order of the signature.

    An argument that it does not describe is described as the option of that name in `groups`.
    """
    options = {name: each for group in groups for name, each in group.options.items()}

    def complete(function: Function) -> Function:
        if function.__doc__ is None:  # python -OO
            return function
        docstring = inspect.cleandoc(function.__doc__)
        section = _PARAMETERS.search(docstring)
        assert section, f"{function.__name__} needs a Parameters section, and another after it"
        own = {
            name: Option(accepts=accepts, help=textwrap.dedent(text).strip())
            for name, accepts, text in _ENTRY.findall(section[1])
        }
        entries = "".join(
            _entry(parameter, own.get(name) or options[name])
            for name, parameter in inspect.signature(function).parameters.items()
            if name != "self"
        )
        before, after = docstring[: section.start(1)], docstring[section.end(1) :]
        function.__doc__ = f"{before}{entries}\n{after}\n"
        return function

    return complete


def _with_options(group: Any, function: Any) -> Any:
    signature = inspect.signature(function)
    *inputs, _ = signature.parameters.values()
    keywords = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=inspect.Parameter.empty if each.default is MISSING else each.default,
            annotation=each.annotation,
        )
        for name, each in group.options.items()
    ]
    function.__signature__ = signature.replace(parameters=[*inputs, *keywords])
    function.options = group.options
    group.__init__.__qualname__ = function.__name__  # For the error on an unknown argument.
    return documented(group)(function)


def _own_options(group: type, heading: Heading) -> dict[str, Option]:
    """Also leaves their defaults in the class, as a dataclass wants them."""
    options = {}
    for name, annotation in inspect.get_annotations(group).items():
        if getattr(annotation, "__origin__", None) is ClassVar:
            continue
        stated = vars(group).get(name, MISSING)
        if callable(stated):
            stated = stated(name)
        else:
            stated = stated if isinstance(stated, Option) else Option(stated)
            stated = stated._replace(heading=stated.heading or heading)
        text = _field_docstrings(group.__module__).get((group.__name__, name), stated.help)
        options[name] = stated._replace(annotation=annotation, help=text)
        setattr(group, name, dataclasses.field(default=stated.default))
    return options


@functools.cache
def _field_docstrings(module: str) -> dict[tuple[str, str], str]:
    """By class and field. Python does not keep them, so they are read from the source."""
    found = {}
    with contextlib.suppress(OSError):
        source = ast.parse(inspect.getsource(sys.modules[module]))
        for group in (each for each in source.body if isinstance(each, ast.ClassDef)):
            for pair in itertools.pairwise(group.body):
                match pair:
                    case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                        found[group.name, name] = inspect.cleandoc(text)
    return found


def _entry(parameter: inspect.Parameter, described: Option) -> str:
    if parameter.default is parameter.empty:
        default = ""
    elif parameter.default is None:
        default = ", optional"
    else:
        default = f", default {parameter.default!r}".replace("'", '"')
    text = textwrap.indent(described.help, "    ")
    return f"{parameter.name} : {described.type_in_words()}{default}\n{text}\n"


def whole(lowest: int = 1, highest: float = math.inf) -> Check:
    return lambda name, value: check_count(name, value, lowest, highest)


def finite(lowest: float = -math.inf, above: bool = False) -> Check:
    return lambda name, value: check_number(name, value, lowest, above)


def fraction(name: str, value: object) -> None:
    if not (isinstance(value, numbers.Real) and 0 <= float(value) < 1):
        raise InputError(f"`{name}` must be at least 0 and below 1, not {value!r}")


def check_count(name: str, value: object, lowest: int = 1, highest: float = math.inf) -> None:
    if not isinstance(value, numbers.Integral) or not lowest <= int(value) <= highest:
        limits = f"at least {lowest}" if highest == math.inf else f"from {lowest} to {highest}"
        raise InputError(f"`{name}` must be a whole number, {limits}, not {value!r}")


def check_number(name: str, value: object, lowest: float = -math.inf, above: bool = False) -> None:
    """It must be finite."""
    real = float(value) if isinstance(value, numbers.Real) else math.nan
    if not math.isfinite(real) or real < lowest or (above and real == lowest):
        limit = f" {'above' if above else 'of at least'} {lowest:g}" * math.isfinite(lowest)
        raise InputError(f"`{name}` must be a number{limit}, not {value!r}")


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"`{name}` must be one of {', '.join(choices)}, not {value!r}")
