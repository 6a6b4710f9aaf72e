"""What a release promises. `python -m tests.released FOLDER` records it, at that release."""

import dataclasses
import inspect
import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np

import sparseap
from sparseap.cli.commands import sparseap_group

X = np.array([0, 1, 2, 10, 11, 12, 40, 41, 42.5])
MATRIX = -(np.subtract.outer(X, X) ** 2)


def objects():
    """One of each type that a user may have pickled."""
    result = sparseap.cluster(MATRIX, preference=-10, bound=True)
    tree = sparseap.tree(result, MATRIX)
    return {
        "result": result,
        "sum-product": sparseap.cluster(MATRIX, preference=-10, method="sum-product"),
        "estimator": sparseap.AffinityPropagation(preference=-10).fit(X[:, None]),
        "unfitted": sparseap.AffinityPropagation(preference=-10),
        "sweep": sparseap.sweep(MATRIX, preferences=[-10, -100]),
        "assignment": sparseap.assign(result, MATRIX[:2]),
        "portfolio": sparseap.portfolio([[9, 1, 6], [1, 9, 6], [5, 5, 4]], cost=[7, 7, 2]),
        "cocktail": sparseap.cocktail({"a": "MGARA", "b": "MGARS"}, size=1, length=4),
        "partition": sparseap.transitive(MATRIX + 5),
        "tree": tree,
        "cut": tree.cut(2),
    }


def arguments(function):
    """For each, its place if it may be given by position, and its default."""
    return {
        name: [place if each.kind is each.POSITIONAL_OR_KEYWORD else None, repr(each.default)]
        for place, (name, each) in enumerate(inspect.signature(function).parameters.items())
        if each.kind is not each.VAR_KEYWORD
    }


def members(kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else []
    return sorted({name for name in dir(kind) if name[0] != "_"} | {each.name for each in fields})


def flags(command=sparseap_group, path="sparseap"):
    found = {path: sorted(flag for p in command.params for flag in p.opts + p.secondary_opts)}
    for name, each in getattr(command, "commands", {}).items():
        found |= flags(each, f"{path} {name}")
    return found


def interface():
    named = {name: getattr(sparseap, name) for name in [*sparseap.__all__, "AffinityPropagation"]}
    for module in "graph", "plot":
        found = getattr(sparseap, module)
        named |= {f"{module}.{name}": getattr(found, name) for name in found.__all__}
    functions = {name: each for name, each in named.items() if inspect.isfunction(each)}
    functions["AffinityPropagation"] = sparseap.AffinityPropagation
    return {
        "arguments": {name: arguments(each) for name, each in functions.items()},
        "members": {name: members(each) for name, each in named.items() if inspect.isclass(each)},
        "flags": flags(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", sparseap.SparseapWarning)
    folder = Path(sys.argv[1])
    lines = (
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f" {json.dumps(name)}: {json.dumps(each)}" for name, each in found.items())
        + "\n}"
        for part, found in interface().items()
    )
    (folder / "interface.json").write_text("{" + ",\n".join(lines) + "}\n")
    for name, each in objects().items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(each))
