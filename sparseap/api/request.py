"""The arguments of `cluster`, parsed and checked before any work is done."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sparseap.api.conditions import Conditions
from sparseap.api.tables import PointTable
from sparseap.errors import InputError
from sparseap.io.exemplar_lists import Given
from sparseap.io.exemplars import Init, check_init, count_of, parse_init
from sparseap.io.files import PathLike
from sparseap.io.point_weights import names_a_column
from sparseap.io.preferences import Quantile, Stored, describe, parse_preference
from sparseap.io.readers.roles import Choice
from sparseap.io.values import Listed
from sparseap.options import (
    DEFAULT_METRIC,
    DEFAULT_WEIGHTS,
    Options,
    PointOptions,
    ReadOptions,
    Resources,
    Weights,
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)  # Its URLs may have passwords.
class ClusterRequest:
    """What to cluster and how, how to read it, and where to run.

    Files of preferences and of exemplars have been read, so a worker need not see them.
    """

    graph: Any
    preference: float | Quantile | Stored | Listed | None
    init: Init | Given
    conditions: Conditions
    options: Options
    reading: ReadOptions
    resources: Resources
    checkpoint: PathLike | None
    insists: bool = True
    """On the number of clusters. That of a given start only holds as far as the edges allow."""

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        """`arguments` has every parameter of `cluster` by name, and may have others."""
        reading = ReadOptions.from_arguments(arguments)
        preference = parse_preference(arguments["preference"], reading.encoding)
        init = parse_init(arguments["init"], reading.encoding)
        options = Options.from_arguments(arguments)
        insists = options.n_clusters is not None or options.no_singletons
        if isinstance(init, Given) and preference is None and options.n_clusters is None:
            options = dataclasses.replace(options, n_clusters=count_of(init))
        check_init(init, options)
        return cls(
            graph=arguments["graph"],
            preference=preference,
            init=init,
            conditions=Conditions.from_arguments(arguments, reading),
            options=options,
            reading=reading,
            resources=Resources.from_arguments(arguments),
            checkpoint=arguments["checkpoint"],
            insists=insists,
        )

    def recorded(self, weights: Weights) -> dict[str, Any]:
        """The options that bear on the clustering. `weights` is what a store remembers."""
        start = self.init.origin if isinstance(self.init, Given) else self.init.value
        recorded = {"preference": describe(self.preference), "init": start} | vars(self.options)
        del recorded["blocks"], recorded["checkpoint_every"]
        for name in "symmetric", "weights", "duplicates":
            recorded[name] = getattr(self.reading, name)
        if weights != DEFAULT_WEIGHTS:
            recorded["weights"] = weights
        recorded |= self.conditions.recorded()
        if isinstance(self.graph, PointTable):
            recorded |= self.graph.recorded()
        plain = {name: np.asarray(value).item() for name, value in recorded.items()}
        # JSON has no number for infinity.
        return {name: str(v) if v in (np.inf, -np.inf) else v for name, v in plain.items()}

    @classmethod
    def for_points(cls, arguments: Mapping[str, Any], keeps_columns: bool = False) -> Self:
        """`arguments` has every parameter of `cluster_points`."""
        metric = DEFAULT_METRIC if arguments["metric"] is None else arguments["metric"]
        options = PointOptions.from_arguments({**arguments, "metric": metric})
        is_geographic = options.metric == "haversine"
        choice = Choice(arguments["features"], arguments["id_column"], is_geographic)
        choice = dataclasses.replace(choice, keeps_columns=keeps_columns)
        weights = arguments["point_weights"]
        if names_a_column(weights):
            choice = dataclasses.replace(choice, weight_column=weights)
            weights = None
        graph = PointTable(arguments["table"], choice, options)
        others = {"graph": graph, "point_weights": weights, "network": False}
        request = cls.from_arguments({**vars(ReadOptions()), **arguments, **others})
        request = _noting_columns(request, arguments)
        if limit := request.conditions.limit:
            limit.check_metric(metric, is_chosen=arguments["metric"] is not None)
        for name in "neighbors", "far", "approximate":
            if arguments[name] is not None and limit:
                raise InputError(
                    f"`{name}` cannot be combined with `max_distance` or `min_similarity`, under "
                    "which all pairs within the distance count"
                )
        return request


def _noting_columns(request: Any, arguments: Mapping[str, Any]) -> Any:
    """A series that is a column of the data frame surely follows its rows."""
    frame = arguments["table"]

    def noted(listed: Any, name: str) -> Any:
        series = arguments[name]
        if not (isinstance(listed, Listed) and listed.is_series and hasattr(frame, "iat")):
            return listed
        is_named = series.name in getattr(frame, "columns", ())
        return listed._replace(is_column=is_named and series.equals(frame[series.name]))

    weights = noted(request.conditions.point_weights, "point_weights")
    return dataclasses.replace(
        request,
        preference=noted(request.preference, "preference"),
        conditions=dataclasses.replace(request.conditions, point_weights=weights),
    )
