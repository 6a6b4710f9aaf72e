"""Signatures, docstrings and the command's help tell the same, and tell all."""

import dataclasses
import doctest
import inspect
import re

import click
import pytest

import sparseap
from sparseap.api.request import ClusterRequest
from sparseap.cli.commands import sparseap_group
from sparseap.cli.help import GROUPS
from sparseap.descriptions import DESCRIPTIONS, describe
from sparseap.wording import flag, for_shell

SECTION = re.compile(r"^([A-Z][\w ]+)\n-+\n", re.MULTILINE)
ONLY_IN_A_SHELL = {"output", "output_format", "as_json", "quiet", "cross_validate"}
"""In Python, methods of the result and other functions do their work."""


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


def commands(group=sparseap_group, module=sparseap):
    for name, command in group.commands.items():
        if isinstance(command, click.Group):
            yield from commands(command, getattr(module, name))
        else:
            function = getattr(
                module, "import_graph" if name == "import" else name.replace("-", "_")
            )
            yield pytest.param(command, function, id=name)


def sections(documented):
    _, *parts = SECTION.split(inspect.getdoc(documented))
    return dict(zip(parts[::2], parts[1::2], strict=True))


def entries(section):
    """The names that have both a type and a description."""
    return re.findall(r"^(\w+) : .+\n    \S", section, re.MULTILINE)


def options_of(command):
    return [each for each in command.params if isinstance(each, click.Option)]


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


@pytest.mark.parametrize(("command", "function"), [*commands()])
def test_an_option_has_the_name_default_and_description_of_its_argument(command, function):
    arguments = inspect.signature(function).parameters
    docstring = for_shell(" ".join(function.__doc__.split()))
    defaults = command.make_context("sparseap", [], resilient_parsing=True).params
    for option in options_of(command):
        if option.name not in ONLY_IN_A_SHELL:
            assert flag(option.name) in option.opts
            assert option.help in docstring, option.name
            if not option.required:
                assert defaults[option.name] == arguments[option.name].default, option.name


def test_a_job_takes_the_arguments_of_cluster():
    of_job = inspect.signature(sparseap.submit).parameters
    for name, argument in inspect.signature(sparseap.cluster).parameters.items():
        assert name == "client" or of_job[name] == argument


def test_a_request_holds_every_argument_of_cluster_with_its_default():
    arguments = inspect.signature(sparseap.cluster).parameters
    defaults = {name: argument.default for name, argument in arguments.items()}
    request = ClusterRequest.from_arguments(defaults)
    held = set(vars(request)) - {"conditions", "options", "reading", "resources", "insists"}
    for group in request.conditions, request.options, request.reading, request.resources:
        assert group == type(group)()
        held |= set(vars(group))
    assert held - {"limit"} == set(arguments) - {"min_similarity", "max_distance"}
    with pytest.raises(dataclasses.FrozenInstanceError):
        request.preference = -1


def test_every_description_is_used():
    docstrings = " ".join(" ".join(each.__doc__.split()) for each in CALLABLES.values())
    assert not [key for key, each in DESCRIPTIONS.items() if each.first_paragraph not in docstrings]
    assert describe("routes", "symmetric") != describe("cluster", "symmetric")


def test_every_group_of_the_help_names_options_that_exist():
    names = {option.name for each in commands() for option in options_of(each.values[0])}
    assert set(" ".join(GROUPS.values()).split()) <= names
