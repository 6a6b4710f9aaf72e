"""All that is needed only to open what earlier releases have stored."""

import itertools
import math
import sys
import types
from typing import Any, Literal

from sparseap.errors import redacted, redacted_values

PointOrder = Literal["first", "streamed", "sorted"]
"""A checkpoint follows the graph's order, so a run that resumes must order its points as before.
The "first" release ordered edge lists in another way, and "streamed" ranked tables by their rows.
"""

_OLD_MODULES = "assignment", "cocktails", "portfolios", "sweep_result", "transitivity", "trees"


class _OldModule(types.ModuleType):
    def __getattr__(self, name: str) -> object:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(sys.modules["sparseap"], name)


def find_old_classes() -> None:
    """Pickles name their classes by module. That is now `sparseap` itself."""
    for package, name in itertools.product(("sparseap", "sparseap.api"), _OLD_MODULES):
        sys.modules[f"{package}.{name}"] = _OldModule(f"{package}.{name}")


def point_order_of(run: dict[str, Any]) -> PointOrder:
    """From what a checkpoint records of its run."""
    order: PointOrder = run.get("order", "first" if run else "streamed")
    return order


def order_record(order: PointOrder, of_messages: bool) -> dict[str, str]:
    """The reverse: nothing where the release that had that order recorded nothing."""
    is_recorded = order != "first" if of_messages else order == "sorted"
    return {"order": order} if is_recorded else {}


def walk_steps(order: PointOrder, n_points: int, clusters: int | None) -> int | None:
    """Of a network, for a checkpoint of an earlier release. None leaves them to the network."""
    doublings = math.log2(n_points / (clusters or n_points) / 32)
    return None if order == "sorted" else min(max(4 + round(2 * doublings), 4), 9)


def result_metadata(about: dict[str, Any]) -> dict[str, Any]:
    """Earlier releases kept the secrets of URLs, and said less of a run."""
    options = redacted_values(about.get("options", {}))
    warnings = list(map(redacted, about.get("warnings", ())))
    summary = _completed(about["summary"], options)
    return about | {"options": options, "warnings": warnings, "summary": summary}


def result_state(state: dict[str, Any]) -> dict[str, Any]:
    """Of a pickle."""
    figures = _completed(state | {"points": len(state["labels"])}, state["options"])
    del figures["points"]
    figures["options"] = redacted_values(state["options"])
    return {"bound_scope": None, "fewest_possible": None} | figures


def assignment_state(state: dict[str, Any]) -> dict[str, Any]:
    import numpy as np  # `import sparseap` must not wait for it.

    return {"cluster_numbers": np.arange(len(state["exemplar_ids"])), "columns": None} | state


def estimator_state(state: dict[str, Any]) -> dict[str, Any]:
    return {"workdir": None, "metric": "sqeuclidean", "min_size": None, "max_size": None} | state


def duplicates_of(options: dict[str, Any]) -> Any:
    """The rule of a result. In earlier ones, "min" and "max" were of the similarities."""
    rule = options.get("duplicates")
    return {"min": "worst", "max": "best"}.get(str(rule), rule)


def _completed(figures: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    from sparseap.wording import BY_EXEMPLARS, BY_LIMIT, SCOPES, Scope

    stopped_by = BY_EXEMPLARS if figures["converged"] else BY_LIMIT
    added = {"stopped_by": figures.get("stopped_by", stopped_by if figures["iterations"] else None)}
    if figures.get("upper_bound") is not None:
        has_all_pairs = figures["edges"] == figures["points"] * (figures["points"] - 1)
        scope = SCOPES.get(figures.get("bound_scope", ""), Scope(has_all_pairs, False))
        added["bound_scope"] = str(scope._replace(has_kept="keep" in options))
    return figures | added
