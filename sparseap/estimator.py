"""scikit-learn's `AffinityPropagation`, on sparseap's engine."""

import numbers
import warnings
from typing import Any, Self

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

from sparseap import errors, progress
from sparseap.api.clustering import cluster
from sparseap.api.workspace import Workspace
from sparseap.arrays import Array, Int64
from sparseap.errors import InputError
from sparseap.io.features import from_array
from sparseap.io.graph import Space
from sparseap.io.preferences import Listed, Quantile, parse_preference, per_point
from sparseap.options import (
    ALL_PAIRS,
    DEFAULT_MAX_ITER,
    DEFAULT_NEIGHBORS,
    Refine,
    check_choice,
    check_count,
)
from sparseap.result import Result
from sparseap.similarity.points import PointGraph, nearest_exemplars
from sparseap.similarity.polish import polish
from sparseap.similarity.precomputed import best_columns, is_neighbor_distances

try:
    from sklearn import exceptions
    from sklearn.base import BaseEstimator, ClusterMixin, clone
    from sklearn.metrics import euclidean_distances, pairwise_distances_argmin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("the estimator needs scikit-learn: install sparseap[sklearn]") from error

_MOST_DENSE = 1 << 27
"""Numbers, to which sparse features may be filled out for a search of neighbours."""


class _EitherConvergenceWarning(errors.ConvergenceWarning, exceptions.ConvergenceWarning):  # type: ignore[misc]
    """Filters for either kind apply."""


class AffinityPropagation(ClusterMixin, BaseEstimator):  # type: ignore[misc]
    """Affinity propagation with scikit-learn's interface, and the defaults of `sparseap.cluster`.

    Args:
        damping, max_iter, convergence_iter, preference, n_clusters, refine, client: As for
            `sparseap.cluster`. For points, the median preference is that of all pairs.
        copy: Has no effect, since the input is never changed.
        affinity: "euclidean" for minus the squared distance between rows of features, or
            "precomputed" for a square matrix of similarities, dense or sparse. The distances from
            a `KNeighborsTransformer` are recognised, and become minus their squares.
        verbose: Print the progress.
        random_state: For the noise that breaks ties. None is the same as 0.
        n_neighbors: Link each point to so many neighbours and to samples of farther points.
            By default all pairs are linked up to 5,000 points, and then 30 neighbours.

    Attributes:
        cluster_centers_indices_, cluster_centers_, labels_, affinity_matrix_, n_iter_,
            n_features_in_, feature_names_in_: As in scikit-learn.
        converged_: If not, the labels are still a valid clustering.
        net_similarity_: The exemplars' preferences plus the others' similarities to them.

    Example:
        >>> model = AffinityPropagation(preference=-10).fit([[0], [1], [2], [10], [11], [12]])
        >>> model.cluster_centers_indices_, model.net_similarity_, model.predict([[0], [9]])
        (array([1, 4]), -24.0, array([0, 1]))
    """

    def __init__(
        self,
        *,
        damping: float | None = None,
        max_iter: int = DEFAULT_MAX_ITER,
        convergence_iter: int | None = None,
        copy: bool = True,
        preference: Any = None,
        affinity: str = "euclidean",
        verbose: bool = False,
        random_state: Any = None,
        n_neighbors: int | None = None,
        n_clusters: int | None = None,
        refine: Refine = "medoids",
        client: Any = None,
    ) -> None:
        self.damping = damping
        self.max_iter = max_iter
        self.convergence_iter = convergence_iter
        self.copy = copy
        self.preference = preference
        self.affinity = affinity
        self.verbose = verbose
        self.random_state = random_state
        self.n_neighbors = n_neighbors
        self.n_clusters = n_clusters
        self.refine = refine
        self.client = client

    def fit(self, X: Any, y: Any = None) -> Self:
        check_choice("affinity", self.affinity, ("euclidean", "precomputed"))
        if self.n_neighbors is not None:
            check_count("n_neighbors", self.n_neighbors)
        self._from_distances = is_neighbor_distances(X)
        self._precomputed = self._from_distances or self.affinity == "precomputed"
        if self._precomputed and self.n_neighbors is not None:
            raise InputError("n_neighbors applies to features, not to a precomputed matrix")
        X = self._validate(X, reset=True)
        seed = self._seed()
        space = None
        if self._precomputed:
            self.affinity_matrix_ = X
        elif (neighbors := self._neighbors(X.shape[0])) is None:
            self.affinity_matrix_ = _all_pairs(X)
        else:
            point_graph = PointGraph(
                from_array(_dense(X), "X"), "sqeuclidean", neighbors, True, seed=seed
            )
            self.affinity_matrix_ = _as_matrix(point_graph)
            space = point_graph.space()

        preference = self._preference(X.shape[0], space)
        result = self._cluster(preference, seed)
        exemplars = result.exemplars
        labels = result.labels
        net = result.net_similarity
        if space:
            shared = result.preference if result.preference is not None else preference
            each = per_point(shared, len(labels), lambda: result.ids)
            places = np.ascontiguousarray(_dense(X), np.float64)
            exemplars, labels, similarities = polish(places, exemplars, each, self.refine != "none")
            net = float(similarities[similarities < np.inf].sum())

        self.cluster_centers_indices_ = exemplars
        self.labels_ = labels
        self.n_iter_ = result.iterations
        self.converged_ = result.converged
        self.net_similarity_ = net
        self.__dict__.pop("cluster_centers_", None)
        if not self._precomputed:
            self.cluster_centers_ = X[exemplars]
        return self

    def predict(self, X: Any) -> Int64:
        """The cluster of each row's best exemplar.

        After fitting a matrix, a row has a new point's similarities to the fitted ones. If it has
        none to an exemplar, its cluster is -1; with neighbours, that of its nearest.
        """
        check_is_fitted(self)
        X = self._validate(X, reset=False)
        if not self._precomputed:
            if scipy.sparse.issparse(X) or scipy.sparse.issparse(self.cluster_centers_):
                return np.asarray(pairwise_distances_argmin(X, self.cluster_centers_), np.int64)
            tables = from_array(X, "X"), from_array(self.cluster_centers_, "the exemplars")
            return nearest_exemplars(*tables, "sqeuclidean")[0].astype(np.int64)
        best, _ = best_columns(X, self.cluster_centers_indices_)
        if self._from_distances:
            best = np.where(best < 0, best_columns(X, np.arange(X.shape[1]))[0], best)
        if np.any(best < 0):
            progress.warn("some points have no similarity to an exemplar, and get the cluster -1")
        return np.where(best < 0, -1, self.labels_[best])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self.affinity == "precomputed"
        tags.input_tags.sparse = True
        return tags

    def __sklearn_clone__(self) -> Self:
        """A client cannot be copied, so clones share it."""
        copies = {
            k: v if k == "client" else clone(v, safe=False) for k, v in self.get_params().items()
        }
        return type(self)(**copies)

    def __getstate__(self) -> dict[str, Any]:
        """Nor can it be pickled, so its scheduler's address takes its place."""
        scheduler = getattr(self.client, "scheduler", None)
        return {**super().__getstate__(), "client": getattr(scheduler, "address", self.client)}

    def _validate(self, X: Any, reset: bool) -> Any:
        """Similarities are left for the engine to check: it allows minus infinity."""
        options: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}
        if self._precomputed:
            options = {"accept_sparse": True, "dtype": "numeric", "ensure_all_finite": False}
        X = validate_data(self, X, reset=reset, **options)
        if self._from_distances:
            X = scipy.sparse.csr_array(X, dtype=np.float64, copy=True)
            X.data = 0 - X.data**2
        return X

    def _seed(self) -> int:
        if self.random_state is None or isinstance(self.random_state, numbers.Integral):
            return int(self.random_state or 0)
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _neighbors(self, n_points: int) -> int | None:
        if self.n_neighbors is not None:
            return self.n_neighbors if self.n_neighbors < n_points - 1 else None
        if n_points <= ALL_PAIRS:
            return None
        progress.warn(
            f"{n_points:,} points are too many for all pairs, so each is linked to its "
            f"{DEFAULT_NEIGHBORS} nearest and to samples of farther ones; n_neighbors sets this",
            stacklevel=3,
        )
        return DEFAULT_NEIGHBORS

    def _preference(self, n_points: int, space: Space | None) -> Any:
        by_row = hasattr(self.preference, "iat")  # scikit-learn ignores an index.
        given = parse_preference(np.asarray(self.preference) if by_row else self.preference)
        if isinstance(given, Listed) and len(given.values) == 1:
            given = float(given.values[0])
        if given is None and self.n_clusters is None:
            given = Quantile(0.5) if n_points > 1 else 0.0
        return space.quantile(given.q) if space and isinstance(given, Quantile) else given

    def _cluster(self, preference: Any, seed: int) -> Result:
        shared = "damping", "max_iter", "convergence_iter", "n_clusters", "refine", "client"
        options = {name: getattr(self, name) for name in shared}
        matrix = self.affinity_matrix_
        if isinstance(matrix, np.ndarray) and _all_alike(matrix):
            warnings.warn("All samples have mutually equal similarities.", stacklevel=3)
        token = progress.listener.set(_print if self.verbose else progress.listener.get())
        try:
            with warnings.catch_warnings(action="ignore", category=errors.ConvergenceWarning):
                result = cluster(matrix, preference=preference, seed=seed, **options)
        finally:
            progress.listener.reset(token)
        if not result.converged:
            complaint = (
                f"Affinity propagation did not converge in {result.iterations} iterations. "
                "The clustering is valid, but a higher max_iter or damping may give a better one."
            )
            warnings.warn(complaint, _EitherConvergenceWarning, stacklevel=3)
        return result


def _print(message: str | None = None, **_: Any) -> None:
    if message:
        print(message)


def _all_alike(matrix: Array) -> bool:
    n = len(matrix)
    if n < 2 or matrix.shape != (n, n) or np.any(matrix[0, 1:] != matrix[0, 1]):
        return False
    return bool(np.all((matrix == matrix[0, 1]) | np.eye(n, dtype=bool)))


def _all_pairs(points: Any) -> Array:
    """Matrix products lose digits far from the origin, so one of the points is put there."""
    moved = points if scipy.sparse.issparse(points) else points - points[0]
    distances: Array = euclidean_distances(moved, squared=True)
    return np.subtract(0, distances, out=distances)


def _dense(points: Any) -> Array:
    if isinstance(points, np.ndarray):
        return points
    used = points[:, np.union1d(points.indices, [0])]
    if np.prod(used.shape) > _MOST_DENSE:
        raise InputError(
            "these sparse features are too many to search for neighbours: put a "
            "KNeighborsTransformer or a TruncatedSVD ahead of this estimator"
        )
    return np.asarray(used.toarray())


def _as_matrix(point_graph: PointGraph) -> Any:
    n = point_graph.n_points
    runs = np.split(np.arange(n, dtype=np.int32), point_graph.boundaries()[1:-1])
    with Workspace(None, None, None) as workspace, threadpool_limits(1):
        run = workspace.runtime
        parts = run.gather([run.task(point_graph.rows, ranks) for ranks in runs])
    blocks = [scipy.sparse.csr_array(rows[::-1], (len(rows.indptr) - 1, n)) for rows in parts]
    return scipy.sparse.vstack(blocks, format="csr")
