"""What a release promises. `python -m tests.released FOLDER` records it, at that release."""

import contextlib
import dataclasses
import functools
import inspect
import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pyarrow as pa

import sparseap
from sparseap.cli.commands import sparseap_group
from tests.processes import interrupt, on_message

X = np.array([0, 1, 2, 10, 11, 12, 40, 41, 42.5])
MATRIX = -(np.subtract.outer(X, X) ** 2)

GRID = [(f"p{7 * i % 24:02}", i * i % 23, i * 5 % 17) for i in range(24)]
TABLE = pa.table(list(zip(*GRID, strict=True)), ["id", "x", "y"])
"""Its rows are not in id order."""
EDGES = pa.table(
    list(
        zip(
            *[(a, b, -abs(x - u) - abs(y - v)) for a, x, y in GRID for b, u, v in GRID], strict=True
        )
    ),
    ["source", "target", "similarity"],
)
NETWORK = pa.table(
    {
        "source": [i // 6 for i in range(720)],
        "target": [(i * i * 7 + i // 5) % 120 for i in range(720)],
    }
)
"""Its walks have not settled after four steps."""
on_edges = functools.partial(sparseap.cluster, EDGES)
on_points = functools.partial(sparseap.cluster_points, TABLE, neighbors=4, preference=-90)
INTERRUPTED = {
    "messages": ("Iteration 20", functools.partial(on_edges, preference=-20)),
    "sum-product": ("Iteration 20", functools.partial(on_edges, method="sum-product")),
    "no-singletons": ("Iteration 20", functools.partial(on_edges, no_singletons=True)),
    "clusters": ("Iteration 20", functools.partial(on_edges, n_clusters=4)),
    "sweep": ("Iteration 20", functools.partial(sparseap.sweep, EDGES, preferences=[-20, -40])),
    "search": ("Searching: shake 2 ", functools.partial(on_edges, refine="search", shakes=4)),
    "bound": ("Proving a bound: step 10", functools.partial(on_edges, bound=True)),
    "cover": (
        "Covering",
        functools.partial(
            sparseap.cluster_points, TABLE, metric="euclidean", max_distance=8, n_clusters="fewest"
        ),
    ),
    "round": (": round 1", on_points),
    "network": ("Iteration 20", functools.partial(sparseap.cluster, NETWORK, network=True)),
    "pricing": ("Proving a bound on all pairs: round 1", functools.partial(on_points, bound=True)),
}
"""For each kind of checkpoint: the message at which a run is stopped, and that run."""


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
        "points": sparseap.cluster_points(
            TABLE.sort_by("id"),
            metric="sqeuclidean",
            max_distance=50,
            keep=["p00"],
            bound=True,
            preference="median",
        ),
        "cut": tree.cut(2),
    }


def record_checkpoints(folder):
    """Returns what each run gives if it is left alone."""
    for kind, (message, run) in INTERRUPTED.items():
        with on_message(message, interrupt), contextlib.suppress(KeyboardInterrupt):
            run(checkpoint=folder / kind)
    return {kind: outcome(run()) for kind, (_, run) in INTERRUPTED.items()}


def outcome(found):
    return (found.clusters if isinstance(found, sparseap.Sweep) else found.labels).tolist()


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
    promised = interface() | {"outcomes": record_checkpoints(folder / "checkpoints")}
    lines = (
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f" {json.dumps(name)}: {json.dumps(each)}" for name, each in found.items())
        + "\n}"
        for part, found in promised.items()
    )
    (folder / "interface.json").write_text("{" + ",\n".join(lines) + "}\n")
    for name, each in objects().items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(each))
