"""scikit-learn's `AffinityPropagation`, on sparseap's engine."""

import numbers
import time
import warnings
from typing import Any, Self, get_args

import numpy as np
import scipy.sparse

from sparseap import errors, legacy, progress
from sparseap.api.clustering import cluster_once, read_files
from sparseap.arrays import Array, Int64
from sparseap.errors import InputError
from sparseap.ingest.inputs import starting_over
from sparseap.ingest.points import link_points
from sparseap.ingest.stores import temporary_graph
from sparseap.io.edges import stored_entries
from sparseap.io.features import from_array, is_sparse
from sparseap.io.graph import Quantile
from sparseap.io.store import Store
from sparseap.options import (
    DEFAULT_METRIC,
    ON_SETS,
    ClusterCall,
    Metric,
    Options,
    PathLike,
    PointOptions,
    Refine,
    Resources,
    RunOptions,
    check_seed,
)
from sparseap.readers.columns import is_place
from sparseap.readers.points import points_of_array
from sparseap.readers.roles import Choice
from sparseap.readers.sets import is_column, sets_of_column
from sparseap.readers.values import Listed, parse_preference
from sparseap.result import Result
from sparseap.runtime.context import Context
from sparseap.signatures import check_choice, check_count, documented, public
from sparseap.similarity import metrics
from sparseap.similarity.nearest import best_columns, is_neighbor_distances, nearest_exemplars

try:
    from sklearn import exceptions
    from sklearn.base import BaseEstimator, ClusterMixin, clone
    from sklearn.metrics import euclidean_distances
    from sklearn.utils import check_random_state
    from sklearn.utils.extmath import row_norms
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("the estimator needs scikit-learn: install sparseap[sklearn]") from error

_PASSED_ON = (
    "min_size",
    "max_size",
    "damping",
    "max_iter",
    "convergence_iter",
    "n_clusters",
    "refine",
    "client",
    "workdir",
)
"""The parameters that go to `cluster` as they are."""
_ROWS = 256
_LOST = 1e-4
"""A squared distance below this share of a squared norm has lost four digits in a product."""


class _EitherConvergenceWarning(errors.ConvergenceWarning, exceptions.ConvergenceWarning):  # type: ignore[misc]
    """Filters for either kind apply."""


@public
@documented(RunOptions)
class AffinityPropagation(ClusterMixin, BaseEstimator):  # type: ignore[misc]
    """Affinity propagation with scikit-learn's interface, and the defaults of `sparseap.cluster`.

    It chooses some of the samples as *exemplars*, and gives every other sample to the exemplar that
    it is most similar to. Unlike scikit-learn's, it also takes sparse similarities, and samples
    that are too many to compare in all pairs.

    Parameters
    ----------
    copy : bool
        Has no effect, since the input is never changed.
    preference : float, str or array-like
        How good it is for a sample to be an exemplar. Higher gives more clusters. Give a number,
        one for each sample, or "median", "min" or a quantile such as "q0.1" of the similarities. By
        default it is the median, which for features is that of all pairs.
    affinity : {"euclidean", "precomputed"}
        With "euclidean", a similarity is minus the `metric` between two rows of features.
        With "precomputed", the input is a square matrix of similarities, dense or sparse. The
        distances from a ``KNeighborsTransformer`` are recognised, and become minus their squares.
    verbose : bool
        Print the progress.
    random_state : int or numpy.random.RandomState
        Decides ties. None is the same as 0.
    metric : str
        The distance between rows of features: "sqeuclidean", "euclidean", "manhattan", "cosine" or
        "correlation"; "haversine", which takes a latitude and a longitude in degrees, and gives
        kilometres; or for bits "jaccard", "tanimoto" or "hamming", which counts those that differ.
    n_clusters : int
        Find exactly this many clusters.
    n_neighbors : int
        Pass messages only to this many of each sample's nearest, and to some farther ones. The
        clustering is then finished on all pairs. By default messages pass between all pairs for up
        to 5,000 samples, and to 30 neighbours beyond that.

    Attributes
    ----------
    cluster_centers_indices_ : ndarray of shape (n_clusters,)
        The position of each cluster's exemplar.
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        The features of the exemplars, unless the similarities were precomputed.
    labels_ : ndarray of shape (n_samples,)
        Each sample's cluster, counted from 0.
    affinity_matrix_ : ndarray or sparse matrix of shape (n_samples, n_samples)
        The similarities along which messages were passed.
    n_iter_ : int
        The iterations that were run.
    converged_ : bool
        Whether the exemplars became stable. If not, the labels are still a valid clustering.
    net_similarity_ : float
        The preferences of the exemplars plus the similarities of the other samples to them.
    n_features_in_ : int
        The number of columns that `fit` was given.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    Examples
    --------
    >>> from sparseap import AffinityPropagation
    >>> model = AffinityPropagation(preference=-10).fit([[0], [1], [2], [10], [11], [12]])
    >>> model.cluster_centers_indices_, model.net_similarity_
    (array([1, 4]), -24.0)
    """

    def __init__(
        self,
        *,
        damping: float | None = None,
        max_iter: int = Options.max_iter,
        convergence_iter: int | None = None,
        copy: bool = True,
        preference: Any = None,
        affinity: str = "euclidean",
        verbose: bool = False,
        random_state: Any = None,
        metric: Metric = DEFAULT_METRIC,
        n_neighbors: int | None = None,
        n_clusters: int | None = None,
        min_size: int | None = None,
        max_size: int | None = None,
        refine: Refine = Options.refine,
        client: Any = None,
        workdir: PathLike | None = None,
    ) -> None:
        self.damping = damping
        self.max_iter = max_iter
        self.convergence_iter = convergence_iter
        self.copy = copy
        self.preference = preference
        self.affinity = affinity
        self.verbose = verbose
        self.random_state = random_state
        self.metric = metric
        self.n_neighbors = n_neighbors
        self.n_clusters = n_clusters
        self.min_size = min_size
        self.max_size = max_size
        self.refine = refine
        self.client = client
        self.workdir = workdir

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the exemplars, and the cluster of each sample.

        Parameters
        ----------
        X : array-like or sparse matrix
            A row of features for each sample. With ``affinity="precomputed"`` it is a square matrix
            whose entry (i, k) says how well k would serve as the exemplar of i.
        y : None
            Not used. It is there for scikit-learn's pipelines.
        sample_weight : array-like
            How many times each sample's similarity to its exemplar counts. Preferences are not
            scaled.

        Returns
        -------
        AffinityPropagation
            This estimator, fitted.

        Examples
        --------
        >>> from sparseap import AffinityPropagation
        >>> model = AffinityPropagation(n_clusters=2).fit([[0], [1], [2], [10], [11], [12]])
        >>> model.labels_
        array([0, 0, 0, 1, 1, 1])
        """
        check_choice("affinity", self.affinity, ("euclidean", "precomputed"))
        check_choice("metric", self.metric, get_args(Metric))
        if self.n_neighbors is not None:
            check_count("n_neighbors", self.n_neighbors)
        self._from_distances = is_neighbor_distances(X)
        self._precomputed = self._from_distances or self.affinity == "precomputed"
        for name, default in ("n_neighbors", None), ("metric", DEFAULT_METRIC):
            if self._precomputed and getattr(self, name) != default:
                raise InputError(f"`{name}` applies to features, not to a precomputed matrix")
        X = self._validate(X, reset=True)
        weights = None if sample_weight is None else _as_weights(sample_weight, X.shape[0])
        options = PointOptions(
            metric=self.metric, neighbors=self.n_neighbors, far=True, seed=self._seed()
        )
        if self._precomputed or options.for_table(X.shape[0]).neighbors is None:
            self.affinity_matrix_ = X if self._precomputed else self._all_pairs(self._features(X))
            cluster = starting_over(self._cluster)
            result = cluster(self.affinity_matrix_, X.shape[0], weights, options.seed)
        else:
            result = self._cluster_neighbors(self._features(X), options, weights)

        if isinstance(self.affinity_matrix_, np.ndarray) and _all_alike(self.affinity_matrix_):
            warnings.warn("All samples have mutually equal similarities.", stacklevel=2)
        if not result.converged:
            complaint = (
                f"Affinity propagation did not converge in {result.iterations} iterations. "
                "The clustering is valid, but a higher `max_iter` or `damping` may improve it."
            )
            warnings.warn(complaint, _EitherConvergenceWarning, stacklevel=2)
        self.cluster_centers_indices_ = result.exemplars
        self.labels_ = result.labels
        self.n_iter_ = result.iterations
        self.converged_ = result.converged
        self.net_similarity_ = result.net_similarity
        self.__dict__.pop("cluster_centers_", None)
        if not self._precomputed:
            self.cluster_centers_ = X[result.exemplars]
        return self

    def predict(self, X: Any) -> Int64:
        """Give each new sample to its best exemplar.

        Parameters
        ----------
        X : array-like or sparse matrix
            A row for each new sample: its features or, after fitting a precomputed matrix, its
            similarities to the fitted samples.

        Returns
        -------
        ndarray of int
            Each sample's cluster. One with no similarity to an exemplar gets -1; after a
            ``KNeighborsTransformer`` it gets the cluster of its nearest neighbour.

        Examples
        --------
        >>> from sparseap import AffinityPropagation
        >>> model = AffinityPropagation(n_clusters=2).fit([[0], [1], [2], [10], [11], [12]])
        >>> model.predict([[3], [9]])
        array([0, 1])
        """
        check_is_fitted(self)
        X = self._validate(X, reset=False)
        if not self._precomputed:
            points = from_array(self._features(X), "X", self.metric)
            centres = from_array(
                self._features(self.cluster_centers_), "the exemplars", self.metric
            )
            return nearest_exemplars(points, centres, self.metric)[0].astype(np.int64)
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

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(legacy.estimator_state(state))

    def _validate(self, X: Any, reset: bool) -> Any:
        """Similarities are left for the engine to check: it allows minus infinity."""
        options: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}
        if self.metric in ON_SETS:
            options["dtype"] = "numeric"
            column = X.iloc[:, 0] if hasattr(X, "iat") and X.shape[1:] == (1,) else X
            if is_column(column):
                X = sets_of_column(column, "X", None if reset else self.n_features_in_)
        if self._precomputed:
            options = {"accept_sparse": True, "dtype": "numeric", "ensure_all_finite": False}
        X = validate_data(self, X, reset=reset, **options)
        if self._from_distances:
            X = scipy.sparse.csr_array(X, dtype=np.float64, copy=True)
            X.data = 0 - X.data**2
        return X

    def _features(self, X: Any) -> Any:
        """Under haversine the latitude comes first, wherever its name says that it stands."""
        names = list(getattr(self, "feature_names_in_", []))
        return X[:, ::-1] if self.metric == "haversine" and is_place(names[::-1]) else X

    def _seed(self) -> int:
        if self.random_state is None or isinstance(self.random_state, numbers.Integral):
            check_seed("random_state", self.random_state or 0)
            return int(self.random_state or 0)
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _all_pairs(self, X: Any) -> Array:
        table = from_array(X, "X", self.metric)

        if self.metric != "sqeuclidean":
            coordinates = metrics.coordinates_of(table.features, table.ids, self.metric)
            runs = (coordinates[start : start + _ROWS] for start in range(0, X.shape[0], _ROWS))
            squared = np.vstack(
                [metrics.all_squared_distances(some, coordinates, self.metric) for some in runs]
            )
            return metrics.similarities(squared, self.metric)
        # Matrix products lose digits far from the origin, so one of the points is put there.
        moved: Any = X if scipy.sparse.issparse(X) else X - X[0]
        distances: Array = euclidean_distances(moved, squared=True)
        # Pairs that are much nearer to each other than to that point are measured one by one.
        coordinates = metrics.coordinates_of(table.features, table.ids, self.metric)
        doubtful = _LOST * row_norms(moved.astype(np.float64, copy=False), squared=True)
        for start in range(0, len(distances), _ROWS):
            some = distances[start : start + _ROWS]
            rows, columns = np.nonzero(some < doubtful[start : start + _ROWS, None])
            some[rows, columns] = metrics.squared_distances(
                coordinates, start + rows, coordinates, columns, self.metric
            )
        return np.subtract(0, distances, out=distances)

    def _preference(self, n_points: int) -> Any:
        by_row = hasattr(self.preference, "iat")  # scikit-learn ignores an index.
        given = parse_preference(np.asarray(self.preference) if by_row else self.preference)
        if isinstance(given, Listed) and len(given.values) == 1:
            given = float(given.values[0])
        if given is None and self.n_clusters is None:
            given = Quantile(0.5) if n_points > 1 else 0.0
        return given

    @starting_over
    def _cluster_neighbors(
        self, features: Any, options: PointOptions, weights: Array | None
    ) -> Result:
        with Context(Resources(client=self.client, workdir=self.workdir)) as context:
            source = points_of_array(features, "X", Choice(metric=self.metric))
            linked = link_points(context, source, options, context.new_folder())
            store = temporary_graph(context, linked.chunks)
            assert isinstance(store, Store)
            result = self._cluster(store.location, store.n_points, weights, options.seed)
            self.affinity_matrix_ = _as_matrix(store)
        return result

    def _cluster(self, graph: Any, n_points: int, weights: Array | None, seed: int) -> Result:
        options = {name: getattr(self, name) for name in _PASSED_ON}
        options |= {"point_weights": weights, "symmetric": False, "weights": "similarity"}
        if is_sparse(graph) and graph.format in ("dia", "bsr"):
            rows, columns, values = stored_entries(graph)
            graph = scipy.sparse.coo_array((values, (rows, columns)), graph.shape)
        preference = self._preference(n_points)
        token = progress.listener.set(_print if self.verbose else progress.listener.get())
        try:
            with warnings.catch_warnings(action="ignore", category=errors.ConvergenceWarning):
                call = ClusterCall(preference=preference, seed=seed, **options)
                result = cluster_once(graph, read_files(call), time.perf_counter())
        finally:
            progress.listener.reset(token)
        return result


def _as_weights(given: Any, n_points: int) -> Array:
    """scikit-learn ignores an index, and lets one number stand for all."""
    weights = np.asarray(given, float)
    return weights if weights.ndim else np.full(n_points, weights)


def _print(message: str | None = None, **_: Any) -> None:
    if message:
        print(message)


def _all_alike(matrix: Array) -> bool:
    n = len(matrix)
    if n < 2 or matrix.shape != (n, n) or np.any(matrix[0, 1:] != matrix[0, 1]):
        return False
    return bool(np.all((matrix == matrix[0, 1]) | np.eye(n, dtype=bool)))


def _as_matrix(store: Store) -> Any:
    rows, points = store.read(0, store.n_points)
    entries = rows.values, points.rank[rows.columns], rows.indptr
    matrix = scipy.sparse.csr_array(entries, (store.n_points,) * 2)[np.argsort(points.rank)]
    matrix.sort_indices()
    return matrix
