"""What the lines of each summary mean, for the end of a command's help."""

_READ_AS = {"read as": "How the input was understood. Check this line first."}
_SECONDS = {"seconds": "How long the run took."}
_GRAPH = {"points, edges": "The size of the graph, without edges from a point to itself."}
_PROOF = {
    "upper bound": "With --bound: it is proven that no answer is better than this.",
    "gap": "How far that bound lies above this answer.",
}
_CONVERGENCE = {
    "iterations": "How often the messages were passed.",
    "converged": "Whether the answer became stable. If not, it is still valid.",
}
_SIMILARITIES = {
    "net similarity": (
        "The similarities of the points to their exemplars, plus the preferences of the exemplars. "
        "The run makes this as high as it can."
    ),
    "data similarity": "That sum without the preferences.",
}

CLUSTERING = {
    **_GRAPH,
    "total weight": "With --point-weights: their sum.",
    "total demand": "With --capacity: that of all points. The output has each cluster's load.",
    "clusters": "How many were found. Each has one exemplar: the point that stands for it.",
    "communities": "For a network: the larger groups that the clusters were merged into.",
    "preference": "The one that was used, if all points share it.",
    "chosen as": "Why it is this one, unless it was given.",
    "other levels": "The next best preferences, for finer or coarser clusters.",
    **_SIMILARITIES,
    **_CONVERGENCE,
    "stopped by": "Stable exemplars, a steady answer (some still change), or the iteration limit.",
    "damping": "In the last iteration.",
    **_SECONDS,
    **_PROOF,
    "gap": "How far that bound lies above this answer; with --clusters, over the data similarity.",
    "bound scope": (
        "All pairs, or only the stored edges of a builder that left pairs out. With --keep, only "
        "the clusterings with the kept exemplars. It also says whether sizes, capacities and links "
        "are counted."
    ),
    "fewest possible": "With --clusters fewest and --bound: it is proven that no answer has fewer.",
    "resumed from": "The iteration of the checkpoint that an earlier run had left.",
    **_READ_AS,
}
SWEEP = {
    "points": "The size of the graph.",
    "shared": (
        "Whether all points had the same preference. If not, those that were tried were added to "
        "the points' own."
    ),
    "lowest, highest": "The range of preferences in which the number of clusters can change.",
    "best": "With --cross-validate: the preference with the highest log likelihood.",
    "preference, clusters": "A row for each preference that was tried, and the clusters it gave.",
    **_SIMILARITIES,
    "converged": _CONVERGENCE["converged"],
    "log likelihood": "With --cross-validate: how well the clusters predict points held out.",
    "plateau": "Rows with the same number here have nearly the same number of clusters.",
}
STORE = {
    "format version": "The version of the store's layout.",
    **_GRAPH,
    "chunks": "How many files hold the edges.",
    "id type, similarity type": "How the ids and the similarities are stored.",
    "has preference": "Whether the store has preferences of its own, which a run uses by default.",
    "metric": "For a store of points: the distance between them.",
    "disk": "The size of its files.",
    "memory": "About what a run on this machine needs.",
}
NEW_STORE = {**STORE, **_READ_AS}
BUILT_STORE = {**STORE, "links": "Which edges were kept.", **_READ_AS}
RATINGS = {**BUILT_STORE, "padding": "The --padding that was used."}
SENTENCES = {**BUILT_STORE, "words": "How many different words count."}
EXONS = {**NEW_STORE, "fit cost": "The --fit-cost that was used."}
ASSIGNMENT = {
    "points": "How many new points there are.",
    "unassigned": "Those with no edge to an exemplar, or none near enough, and so no cluster.",
    "data similarity": "The sum of the similarities of the others to their exemplars.",
    **_READ_AS,
}
PORTFOLIO = {
    "targets, options": "How many there are in the input.",
    "unserved": "The targets that no chosen option serves.",
    "size, selected": "How many options were chosen, and which.",
    "cost": "The sum of their costs.",
    "net utility": "The targets' utilities, less that cost. The run makes this as high as it can.",
    **_PROOF,
    **_SECONDS,
    **_READ_AS,
}
COCKTAIL = {
    "coverage": "The share of all fragments, as often as they occur, that the chosen strains have.",
    **PORTFOLIO,
    "targets, options": "How many different fragments there are, and how many strains.",
}
PARTITION = {
    "points, clusters": "How many there are.",
    "objective": "The evidence within the clusters. The run makes this as high as it can.",
    "components": "The groups that evidence in favour connects. Each is solved by itself.",
    "largest component": "The points in the largest of them.",
    **_CONVERGENCE,
    **_SECONDS,
    **_READ_AS,
}
JOB = {
    "job": "Its name on the Dask scheduler.",
    "state": "queued, running, finished, failed, cancelled or lost.",
    "updated": "When it last wrote its status.",
    "message": "What it is doing.",
    "iteration, clusters": "How far it has come, and the exemplars at that time.",
    "changing": "The points that still become exemplars or cease to be. This should fall.",
    "starts": "How often it has started: once, and again after each loss of its worker.",
    "warnings, error": "What went wrong. A finished job adds the summary of `sparseap cluster`.",
}
