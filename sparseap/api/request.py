"""The arguments of `cluster`, parsed and checked before any work is done."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from sparseap.api.workspace import PointTable
from sparseap.io.exemplars import Given, Init, check_init, parse_init
from sparseap.io.files import PathLike
from sparseap.io.preferences import Listed, Quantile, Stored, parse_preference
from sparseap.io.readers.roles import Choice
from sparseap.options import Options, PointOptions, ReadOptions, Resources


@dataclass(frozen=True, kw_only=True, eq=False)
class ClusterRequest:
    """What to cluster and how, how to read it, and where to run.

    Files of preferences and of exemplars have been read, so a worker need not see them.
    """

    graph: Any
    preference: float | Quantile | Stored | Listed | None
    init: Init | Given
    options: Options
    reading: ReadOptions
    resources: Resources
    checkpoint: PathLike | None

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        """`arguments` has every parameter of `cluster` by name, and may have others."""
        reading = ReadOptions.from_arguments(arguments)
        preference = parse_preference(arguments["preference"], reading.encoding)
        init = parse_init(arguments["init"], reading.encoding)
        options = Options.from_arguments(arguments)
        if isinstance(init, Given) and preference is None and options.n_clusters is None:
            options = dataclasses.replace(options, n_clusters=len(init.ids))
        check_init(init, options)
        return cls(
            graph=arguments["graph"],
            preference=preference,
            init=init,
            options=options,
            reading=reading,
            resources=Resources.from_arguments(arguments),
            checkpoint=arguments["checkpoint"],
        )

    @classmethod
    def for_points(cls, arguments: Mapping[str, Any], keeps_columns: bool = False) -> Self:
        """`arguments` has every parameter of `cluster_points`."""
        options = PointOptions.from_arguments(arguments)
        is_geographic = options.metric == "haversine"
        choice = Choice(arguments["features"], arguments["id_column"], is_geographic)
        choice = dataclasses.replace(choice, keeps_columns=keeps_columns)
        graph = PointTable(arguments["table"], choice, options)
        return cls.from_arguments({**vars(ReadOptions()), **arguments, "graph": graph})
