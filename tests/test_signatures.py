"""`help()`, the manual and type checkers see every argument, with its description."""

import dataclasses
import doctest
import inspect
import json
import re
from typing import Literal

import numpy as np
import pandas as pd
import pytest

import sparseap
from sparseap.cli.flags import Command
from sparseap.options import Resources
from sparseap.signatures import OptionGroup, like, option, takes, whole

SECTION = re.compile(r"^([A-Z][\w ]+)\n-+\n", re.MULTILINE)


def public():
    yield from ((name, getattr(sparseap, name)) for name in sparseap.__all__)
    yield "AffinityPropagation", sparseap.AffinityPropagation
    for module in sparseap.graph, sparseap.plot:
        yield from ((f"{module.__name__}.{name}", getattr(module, name)) for name in module.__all__)


def members(kind):
    """Those that sparseap defines, in this class or in a base."""
    for base in kind.__mro__:
        if base.__module__.startswith("sparseap"):
            yield from (name for name in vars(base) if not name.startswith(("_", "set_")))


CLASSES = {name: each for name, each in public() if inspect.isclass(each)}
RESULTS = {name: each for name, each in CLASSES.items() if dataclasses.is_dataclass(each)}
MEMBERS = {
    f"{owner}.{name}": getattr(kind, name)
    for owner, kind in CLASSES.items()
    for name in members(kind)
}
CALLABLES = {name: each for name, each in [*public(), *MEMBERS.items()] if inspect.isfunction(each)}
CALLABLES["AffinityPropagation"] = sparseap.AffinityPropagation


def sections(documented):
    _, *parts = SECTION.split(inspect.getdoc(documented))
    return dict(zip(parts[::2], parts[1::2], strict=True))


def entries(section):
    """The names that have both a type and a description."""
    return re.findall(r"^(\w+) : .+\n    \S", section, re.MULTILINE)


@pytest.mark.parametrize("name", CALLABLES)
def test_a_docstring_has_each_argument_the_result_and_an_example(name):
    signature = inspect.signature(CALLABLES[name])
    found = sections(CALLABLES[name])
    arguments = [each for each in signature.parameters.values() if each.name != "self"]
    assert not [each for each in arguments if each.kind in (each.VAR_KEYWORD, each.VAR_POSITIONAL)]
    assert entries(found.get("Parameters", "")) == [each.name for each in arguments]
    assert ("Returns" in found) == (signature.return_annotation is not None)
    examples = doctest.DocTestParser().get_examples(found["Examples"])
    assert examples
    assert not any(example.options for example in examples), "none is skipped"


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_explains_each_attribute(name):
    documented = {
        attribute
        for base in RESULTS[name].__mro__
        if base in RESULTS.values()
        for attribute in entries(sections(base)["Attributes"])
    }
    assert documented == {field.name for field in dataclasses.fields(RESULTS[name])}
    assert ">>>" in sections(RESULTS[name])["Examples"]


def test_every_class_and_property_has_a_docstring():
    properties = {name: each for name, each in MEMBERS.items() if isinstance(each, property)}
    assert not [name for name, each in (CLASSES | properties).items() if not each.__doc__]


class Tiling(OptionGroup):
    width: int = option(3, whole(), metavar="TILES")
    """How many tiles lie side by side. See `threads`.

    In Python it may be one of NumPy's integers.
    """
    grout: Literal["grey", "white"] | None = None
    """Its colour."""
    threads: int | None = like(Resources, default=2)


@takes(Tiling)
def tile(floor, **given):
    """Lay tiles.

    Parameters
    ----------
    floor : str
        Where they go.

    Returns
    -------
    Tiling
        The options.
    """
    return Tiling(**given)


def test_one_field_gives_the_argument_its_check_and_its_description():
    arguments = inspect.signature(tile).parameters
    assert list(arguments) == ["floor", "width", "grout", "threads"]
    assert arguments["threads"].default == tile("hall").threads == 2
    assert "width : int, default 3\n    How many tiles" in tile.__doc__
    assert 'grout : {"grey", "white"}, optional' in tile.__doc__
    assert type(tile("hall", width=np.int8(4)).width) is int
    for wrong in {"width": 0}, {"width": None}, {"grout": "red"}, {"threads": 1.5}:
        with pytest.raises(sparseap.InputError, match=f"`{next(iter(wrong))}` must be"):
            tile("hall", **wrong)
    with pytest.raises(TypeError, match="widht"):
        tile("hall", widht=4)


def test_one_field_gives_the_flag_and_its_help():
    command = Command("tile", options=lambda: tile.options)
    context = command.make_context("tile", ["--width", "5", "--grout", "grey"])
    assert context.params == {"width": 5, "grout": "grey", "threads": 2}
    shown = " ".join(context.get_help().split())
    assert "--width TILES How many tiles lie side by side. See --threads. --grout" in shown


@pytest.mark.parametrize("kind", CLASSES.values(), ids=CLASSES)
def test_the_examples_of_a_class_run(kind, tmp_path, monkeypatch):
    """pytest passes over them, since these classes name the package as their module."""
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner()
    for examples in doctest.DocTestFinder().find(kind, module=False):
        assert not runner.run(examples).failed


def test_options_may_be_numpys_and_pandas_own():
    table = pd.DataFrame({"x": [0, 1, 2, 10, 11, 12], "noise": [9, 0, 9, 0, 9, 0]})
    result = sparseap.cluster_points(table, features=table.columns[:1], n_clusters=np.int64(2))
    assert result.labels.tolist() == [0, 0, 0, 1, 1, 1]
    assert json.loads(json.dumps(result.options))["n_clusters"] == 2
    assert result.exemplar_features.flags.writeable
    found = sparseap.sweep([[0, -1], [-2, 0]], preferences=np.array([-0.5, -10]))
    assert found.clusters.tolist() == [2, 1]


@pytest.mark.parametrize("no", [0, None, np.False_])
def test_a_switch_goes_by_the_truth_of_its_value(no):
    result = sparseap.cluster(
        [[0, -1, -9], [-2, 0, -9], [-9, -9, 0]], preference=-5, no_singletons=no, bound=no
    )
    assert (result.clusters, result.upper_bound) == (2, None)
    assert result.options["no_singletons"] is False


def test_an_unknown_argument_is_told_with_the_name_of_the_function():
    with pytest.raises(TypeError, match=r"^cluster\(\) got an unexpected keyword argument 'k'"):
        sparseap.cluster([[0]], k=1)
