"""No singletons, on all pairs of points. As on any graph, every host has the whole clustering."""

import numpy as np

from sparseap.arrays import Array, Bool, Float64, Int32
from sparseap.engine.labels import Clustering, Labels, label
from sparseap.engine.methods import no_singletons
from sparseap.engine.points.candidates import Clusters
from sparseap.engine.points.cloud import Cloud
from sparseap.engine.refine.finishing import cover
from sparseap.options import Options
from sparseap.runtime.blocks import stage
from sparseap.runtime.per_block import Marks, State, View
from sparseap.similarity.points.linking import PointLinks

_CANDIDATES = 12
_LINKS = 64


def without_singletons(cloud: Cloud, ordinary: Labels, options: Options) -> Labels:
    """Each member takes its nearest exemplar, unless another would be alone without it."""
    links = State[PointLinks]()
    exemplars = _mend(cloud, ordinary, options, links)
    return cloud.labels(ordinary.problem, ordinary.preference, exemplars, links, ordinary.beliefs)


@stage
def _mend(cloud: Cloud, ordinary: Labels, options: Options, links: State[PointLinks]) -> Marks:
    blocks = cloud.blocks
    clusters = Clusters(cloud, ordinary.problem, ordinary.exemplars)
    reach = cloud.reach(ordinary.exemplars.count, _CANDIDATES)
    partners = View(np.logical_or, clusters.candidates(reach.candidates), ordinary.exemplars)
    link = clusters.to_nearest(partners, _LINKS)
    focused = cloud.focused(ordinary.problem, clusters.served, link)
    start = label(focused, ordinary.preference, cover(focused, ordinary.exemplars).exemplars)
    mended = no_singletons.finish(start, options)
    nearest = cloud.links(mended.exemplars, 2)
    best = View(_weighted_first, nearest, blocks.weights)
    stays = _must_stay(mended.assemble(), blocks.assemble(best))
    own = mended.exemplar_ranks, mended.exemplar_positions, mended.similarities
    links.set(blocks.map(_choose, nearest, blocks.deal(stays), *own))
    return mended.exemplars


def _weighted_first(links: PointLinks, weights: Float64) -> Float64:
    return links.similarity[:, 0] * weights


def _must_stay(clustering: Clustering, nearest: Float64) -> Bool:
    """Of each cluster, the member that loses least by staying."""
    members = np.flatnonzero(~clustering.is_exemplar)
    losses = nearest[members] - clustering.similarity[members]
    members = members[np.argsort(losses, kind="stable")]
    stays = np.zeros(len(nearest), bool)
    stays[members[np.unique(clustering.exemplar[members], return_index=True)[1]]] = True
    return stays


def _choose(
    nearest: PointLinks, stays: Bool, rank: Int32, position: Int32, similarity: Float64
) -> PointLinks:
    """Where a member stays away from its nearest, that becomes its rival."""
    is_held = (stays & (rank != nearest.rank[:, 0]))[:, None]

    def held_first(own: Array, linked: Array) -> Array:
        return np.where(is_held, np.column_stack([own, linked[:, :-1]]), linked)

    return PointLinks(
        held_first(rank, nearest.rank),
        held_first(position, nearest.position),
        held_first(similarity, nearest.similarity),
    )
