"""The arguments of `cluster`, parsed and checked before any work is done."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np

from sparseap.api.conditions import Conditions
from sparseap.api.tables import PointTable
from sparseap.io.exemplar_lists import Given
from sparseap.io.exemplars import Init, check_init, count_of, parse_init
from sparseap.io.point_weights import names_a_column
from sparseap.io.preferences import Quantile, Stored, describe, parse_preference
from sparseap.io.readers.roles import Choice
from sparseap.io.values import Listed
from sparseap.options import (
    DEFAULT_METRIC,
    ClusterPointsOptions,
    Options,
    PathLike,
    PointOptions,
    ReadOptions,
    Resources,
    RunOptions,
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
    def for_graph(cls, graph: Any, given: RunOptions) -> Self:
        reading = given.only(ReadOptions)
        preference = parse_preference(given.preference, reading.encoding)
        init = parse_init(given.init, reading.encoding)
        options = given.only(Options)
        insists = options.n_clusters is not None or options.no_singletons
        if isinstance(init, Given) and preference is None and options.n_clusters is None:
            options = dataclasses.replace(options, n_clusters=count_of(init))
        check_init(init, options)
        return cls(
            graph=graph,
            preference=preference,
            init=init,
            conditions=Conditions.from_arguments(vars(given), reading),
            options=options,
            reading=reading,
            resources=given.only(Resources),
            checkpoint=given.checkpoint,
            insists=insists,
        )

    def recorded(self, weights: Weights) -> dict[str, Any]:
        """The options that bear on the clustering. `weights` is what a store remembers."""
        start = self.init.origin if isinstance(self.init, Given) else self.init.value
        recorded = {"preference": describe(self.preference), "init": start} | vars(self.options)
        del recorded["blocks"], recorded["checkpoint"], recorded["checkpoint_every"]
        for name in "symmetric", "weights", "duplicates":
            recorded[name] = getattr(self.reading, name)
        if weights != "similarity":
            recorded["weights"] = weights
        recorded |= self.conditions.recorded()
        if isinstance(self.graph, PointTable):
            recorded |= self.graph.recorded()
        plain = {name: np.asarray(value).item() for name, value in recorded.items()}
        # JSON has no number for infinity.
        return {name: str(v) if v in (np.inf, -np.inf) else v for name, v in plain.items()}

    @classmethod
    def for_points(
        cls, table: Any, given: ClusterPointsOptions, keeps_columns: bool = False
    ) -> Self:
        options = given.only(PointOptions, metric=given.metric or DEFAULT_METRIC)
        choice = Choice(given.features, given.id_column, options.metric == "haversine")
        choice = dataclasses.replace(choice, keeps_columns=keeps_columns)
        if names_a_column(given.point_weights):
            choice = dataclasses.replace(choice, weight_column=given.point_weights)
            given = dataclasses.replace(given, point_weights=None)
        request = cls.for_graph(PointTable(table, choice, options), given)
        if limit := request.conditions.limit:
            limit.check_metric(options.metric, is_chosen=given.metric is not None)
        return cast(Self, _noting_columns(request, vars(given) | {"table": table}))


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
