"""What each option means. Docstrings and `--help` are both made from this text.

The entries are numpydoc's. An entry's first paragraph serves Python and the command line alike, so
it names other options as messages do (see `sparseap.wording`). Later paragraphs are for Python
alone. An entry with a scope, as in `routes.cutoff`, goes ahead of the plain one within that scope.
"""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from sparseap.options import (
    ALL_EDGES,
    ALL_PAIRS,
    DEFAULT_METRIC,
    DEFAULT_NEIGHBORS,
    DEFAULT_TIME_LIMIT,
    KEPT_EDGES,
)

_CLUSTERING = f"""
preference : float, str, path, array-like or mapping
    How good it is for a point to be an exemplar, in the units of the similarities. Higher gives
    more clusters. Give a number; "median", "min" or a quantile such as "q0.1" of the similarities;
    "diagonal" for each point's similarity to itself; or a file with one number for each point. By
    default it is the store's own, or else the median.

    One for each point may also be an array in the order of the result's `ids`, or a mapping or
    series by id. Points that those do not name get the default.
n_clusters : int or "fewest"
    Find exactly this many clusters. If the edges allow no clustering so small, or none is found,
    the run fails, and still gives the smallest that it found. "fewest" asks for as few as can serve
    every point, usually within a `min_similarity` or `max_distance`, and then for the best of
    those.
network : bool
    The input is an undirected network, with positive weights or none. Points are similar where
    short walks from them overlap, so a member needs no edge to its exemplar. Those similarities go
    from 0 to 1, and the preference is 0 by default. Try -2 for larger communities.
point_weights : path, array-like or mapping
    How many times it counts what each point loses by joining another, such as its population: a
    file with one number for each point, or with ids and numbers. Preferences are not scaled, and
    neither are the similarities in the output.

    It may also be an array in the order of the result's `ids`, or a mapping or series by id. Points
    that those do not name count once.
points.point_weights : str, int, path, array-like or mapping
    How many times each point's distance counts, such as its population: a column of the table,
    which is then no feature, or a file with one number for each point. Preferences are not scaled,
    and neither are the similarities in the output.

    It may also be an array in the order of the rows, a series with the index of the data frame, or
    a mapping from ids.
min_similarity : float
    No member is less similar to its exemplar than this. A point with no such exemplar becomes one.
    For points under "cosine" or "correlation", 0.9 means a cosine or a correlation of 0.9.
max_distance : float
    No member is further from its exemplar than this. For points it is in the units of the `metric`,
    which must be named, and all pairs within it count. With `weights="evalue"` it is an e-value.
keep : Result, str, path or list
    These stay exemplars, and their clusters keep their numbers: an earlier result, a file with an
    id on each line, or rows of the table. An earlier result also gives the default `preference`.

    It may also be a list of ids, or a flag for each point.
refine : {{"none", "medoids", "search", "exact"}}
    How to improve the clustering that the messages give. "medoids" moves each exemplar to the best
    member of its cluster. "search" then also adds, drops and swaps exemplars. "exact" then finds
    the best clustering that the edges allow, for up to a million of them. Where a graph of points
    leaves pairs out, "medoids" also makes the search's simple moves, on true distances.
bound : bool
    Also prove how much better any result could be.

    The result then has an `upper_bound`, a `gap` and a `bound_scope`.
shakes : int
    How often `refine="search"` disturbs its answer, to look for a better one nearby. By default
    50, or fewer on large graphs.
time_limit : float
    The seconds that the solver of `refine="exact"` may take. By default {DEFAULT_TIME_LIMIT}.
init : str, path or list
    Where the first exemplars come from: "messages" runs affinity propagation. To pass no messages
    and only refine, give "random" together with `n_clusters`, or a file of exemplars such as an
    earlier result. Their number is kept unless a preference is given.

    The exemplars may also be a list of ids.
restarts : int
    How many starts `init="random"` makes. The best is kept.
seed : int
    Decides ties and random choices. The same seed gives the same result.
method : {{"max-sum", "sum-product"}}
    "max-sum" is ordinary affinity propagation. "sum-product" is slower, but also tells how
    probable each exemplar is.
temperature : float
    For `method="sum-product"`: a clustering is as likely as exp(net similarity / temperature), so
    lower is nearer to max-sum. By default 1, which suits similarities that are log-likelihoods.
no_singletons : bool
    Allow no cluster of one point. A warning names the points that stay alone all the same.
damping : float
    The share of its old value that a message keeps in each iteration, from 0 to below 1. Higher is
    slower but steadier. By default it starts at 0.9, or at 0.7 from 10,000 points on, and is
    raised if the exemplars oscillate.
max_iter : int
    The most iterations to run. A run that has not converged by then warns, and still gives a valid
    answer.
convergence_iter : int
    The run has converged once the exemplars have been stable for this many iterations. By default
    10 / (1 - damping), or a fifth of `max_iter` if the damping is so high that this leaves too
    little time. Without this, `damping` and `tol`, a run also ends once its answer is steady.
tol : float
    The fraction of the points that may still change while the exemplars count as stable. By
    default 0.001, but never more points than 1% of the exemplars.
record_similarity : bool
    Keep the net similarity of every iteration in the history, for the report. This is slow.
"""

_READING = """
symmetric : bool
    Each edge also holds in reverse. Use this if the input lists each pair only once.
weights : {"similarity", "distance", "evalue"}
    What the numbers of the input are. With "similarity", higher means more alike. A "distance" is
    negated. An "evalue" becomes minus its logarithm to base 10, at most 200.
duplicates : {"best", "worst", "max", "min", "sum", "first", "last"}
    Which similarity counts when a pair has several. "best" is the highest, which is the lowest
    distance or e-value. "max" and "min" take only similarities. By default different ones are an
    error.
columns : str or list
    The columns of an edge list that hold the source, the target and the weight: names, or
    positions from 1. Without a weight, every weight is 1. By default they are found by name, or
    else they are the first three. Of a graph with attributes on its edges, name only the weight.
input_format : {"edges", "abc", "blast", "sif", "square"}
    What a text file holds: a list of edges, MCL's abc format, tabular BLAST, Cytoscape's SIF or a
    square matrix. By default it is found out.
features : str or list
    The columns that describe a point: names, or positions from 1 such as 2-5. By default all that
    hold numbers.
id_column : str or int
    The column that names the points. By default one that looks like ids, or else the rows are
    numbered from 0.
encoding : str
    The encoding of text, such as cp1251. By default it is found out.
delimiter : str
    What separates the columns of text: one sign, "tab" or "space". By default it is found out.
decimal : {".", ","}
    The decimal mark of text: a point or a comma. By default it is found out.
header : bool
    Whether the first row of text names the columns. By default it is found out.
comments : bool
    Whether lines that start with # or % are comments. By default it is found out.
"""

_RUNNING = """
output_format : {"parquet", "csv", "tsv", "idx", "mcl"}
    The format of the output, by default from its ending. "idx" has the position of each point's
    exemplar, as Frey's program writes it. "mcl" has a line of ids for each cluster.
overwrite : bool
    Replace the store that is there, once the new one is whole. Nothing but a store is ever removed.
threads : int
    How many threads a local run uses. By default one for each core.
client : distributed.Client, str or path
    Run on a Dask cluster, given by its scheduler's address or file. By default the work is done on
    this machine's threads.

    A `distributed.Client` serves too.
workdir : str or path
    The folder for temporary files, and for what does not fit in memory. A cluster's workers must
    see it too. By default it is the folder of the output, or else the system's temporary folder.
memory_limit : int or str
    The most memory that a local run may use, in bytes or as in "4GiB". What does not fit goes
    to `workdir`. By default the limit is what the machine has free.
blocks : int
    How many blocks the graph is cut into, to be worked on side by side. It never changes the
    result. By default it follows from the size of the graph and the machine.
checkpoint : str or path
    A folder or URL in which to save the state of the run now and then. After an interruption, run
    the same again to resume from there.
checkpoint_every : int
    The iterations between checkpoints. By default they are paced by time.
submit.client : distributed.Client, str or path
    The Dask cluster that runs the job, given by its scheduler's address or file.

    A `distributed.Client` serves too.
submit.checkpoint : str or path
    A folder or URL for the job's checkpoints. By default they are kept beside the output, until the
    job has finished.
status.client : distributed.Client, str or path
    The address or file of the job's Dask scheduler, which is asked whether it still has the job.
    Without it, a job counts as lost once it has been silent for too long.

    A `distributed.Client` serves too.
"""

_OTHER_FUNCTIONS = f"""
preferences : str or list of float
    The preferences to try, such as -10,-30,-100. By default they are spread over the whole range
    in which the number of clusters changes.
steps : int
    The most preferences to try, unless `preferences` lists them.
sweep.preference : str, path, array-like or mapping
    A preference for each point, to which those that are tried are added: a file, or "diagonal". By
    default the store's own, if it has any.

    It may also be an array in the order of the ids, or a mapping from ids.
sweep.refine : {{"none", "medoids", "search"}}
    How to improve each clustering. "medoids" moves each exemplar to the best member of its
    cluster. "search" then also adds, drops and swaps exemplars.
import.preference : float, path, array-like or mapping
    A preference for the store to keep as its own: a number, or a file with one for each point.

    One for each point may also be an array in the order of the ids, or a mapping from ids.
assign.features : str or list
    The columns that describe a new point: names, or positions from 1 such as 2-5. By default those
    that the result was made from.
assign.min_similarity : float
    A new point that is less similar than this to every exemplar gets cluster -1. By default the
    limit is the one that the result was made with, if it was saved as Parquet.
assign.max_distance : float
    The same limit as a distance.
assign.symmetric : bool
    Each edge also holds in reverse. By default as when the result was made.
assign.weights : {{"similarity", "distance", "evalue"}}
    What the numbers of the edges are. By default as when the result was made, if it was saved as
    Parquet.
assign.duplicates : {{"best", "worst", "max", "min", "sum", "first", "last"}}
    Which similarity counts when a pair has several. By default as when the result was made.
generate.points : int
    How many points to make. By default 75,066 probes for exons, and 100,000 points for neighbors.
generate.neighbors : int
    For the kind neighbors, the edges of each point. By default {DEFAULT_NEIGHBORS}.
ax : matplotlib.axes.Axes
    The axes to draw on. By default those of a new figure.
report.sweep : Sweep, str or path
    Also show this result of `sparseap.sweep()`, which must be of the same graph.
report.coordinates : str, path, array-like or data frame
    Also draw the points, from a table with a row for each or a store that
    `sparseap.graph.points()` made. Of more than two features, two principal components are drawn.
report.names : str, int or array-like
    Show the points by the names in this column, which may repeat: one of the result's file, or of
    the `coordinates`.

    It may also be the names themselves, in the order of the result's `ids`.
report.features : str or list
    The columns of the coordinates to draw: names, or positions from 1 such as 2-5. By default
    latitude and longitude, or else all that hold numbers.
report.id_column : str or int
    The column of the coordinates that names the points. By default one that looks like ids, or
    else the rows follow the order of the result.
portfolio.cost : float, path, array-like or mapping
    The cost of choosing an option: one number for all, or a file with rows of option and cost.

    It may also be a mapping from options, or an array in the order of their ids.
portfolio.size : int
    Choose exactly this many options. If so few cannot serve every target, the run fails, and still
    gives the smallest portfolio that it found.
portfolio.optional : bool
    A target may go unserved, at a utility of 0.
cocktail.size : int
    How many strains to choose.
cocktail.length : int
    The amino acids in a fragment. One with an unknown residue or a stop does not count.
transitive.absent : float
    The ratio of a pair that is not listed. 0 is no evidence either way, and -inf keeps it apart.
transitive.prior : float
    Each pair that shares a cluster makes a clustering this many times as likely beforehand, so
    above 1 gives larger clusters. Kumar and Levy call it x.
transitive.probabilities : bool
    Whether the numbers are the chances of a match, from 0 to 1, which then become log odds. It must
    be said if all of them could be.
transitive.damping : float
    The share of its old value that a message keeps in each iteration, from 0 to below 1. Higher is
    slower but steadier.
transitive.convergence_iter : int
    The run has converged once no pair has changed sides, or been about to, for this many
    iterations.
"""

_BUILDERS = f"""
neighbors : int
    Keep only this many of the best edges of each point. By default all are kept for up to
    {ALL_EDGES:,} points, and {KEPT_EDGES:,} beyond that.
points.metric : {{"sqeuclidean", "euclidean", "manhattan", "cosine", "correlation", "haversine"}}
    A similarity is minus this distance. "haversine" takes a latitude and a longitude in degrees,
    and gives kilometres. By default it is "{DEFAULT_METRIC}".
points.neighbors : int
    Link each point to this many of its nearest. By default all pairs are linked for up to
    {ALL_PAIRS:,} points, and {DEFAULT_NEIGHBORS} neighbours beyond that.
points.far : bool
    Also link each point to samples of farther ones, so that clusters can be of any size. By
    default this is done unless `neighbors` is given.
points.approximate : bool
    Search for neighbours only among nearby points, and never hold all points in one process. By
    default this is done where an exact search would be slow.
categories.features : str or list
    The columns that hold the attributes: names, or positions from 1 such as 2-5. By default all
    but the ids.
ratings.min_users : int
    If fewer users than this rated both items of a pair, made-up users take the place of those
    missing, so that little evidence gives no high similarity. A pair with no user gets no edge.
ratings.padding : float
    How far apart the two ratings of a made-up user are. By default half the range of the ratings.
ratings.columns : str or list
    The columns that hold the user, the item and the rating: names, or positions from 1. By default
    they are found by name, or else they are the first three.
ratings.duplicates : {{"best", "worst", "max", "min", "sum", "first", "last"}}
    Which rating counts when a user gave an item several. By default different ones are an error.
images.size : int, str or tuple of int
    A width and a height as in 64x48, or one number for both. Picture files are resized to it. In a
    table it is the shape of a row, which by default is square.
images.window : int, str or tuple of int
    Compare only the central part of this size, with the part of the other image that fits it best.
images.shift : int
    How many pixels that part may lie from the centre. By default it may lie anywhere.
images.normalize : bool
    Scale each image, or window, to a mean of 0 and a standard deviation of 0.1.
images.features : str or list
    The columns of a table that hold the pixels: names, or positions from 1 such as 2-65. By
    default all that hold numbers.
sentences.lines : bool
    Take each line of the file as one sentence.
sentences.min_length : int
    Leave out words with fewer letters than this.
sentences.cost : float
    The cost of an exemplar, beyond that of coding its own words. Higher gives a shorter summary.
routes.stopover : float
    The delay at each stop between two legs, in the units of their times.
routes.cutoff : float
    Give no edge to a journey that takes longer than this.
routes.max_stops : int
    The most stops on a journey. By default there is no limit.
routes.symmetric : bool
    Each leg also runs in reverse.
routes.columns : str or list
    The columns that hold the origin, the destination and the time: names, or positions from 1. By
    default they are found by name, or else they are the first three.
exons.window : int
    How many probes away from a probe its exemplar may lie.
exons.decay : float
    How much a similarity falls with each probe of distance.
exons.cost : float
    The cost of a gene: how far a probe's preference lies below its similarity to the background.
    Higher gives fewer genes, and surer ones.
exons.fit_cost : float
    What is taken off each similarity between probes, to pay for fitting a scale, an offset and the
    noise. By default it is estimated from the data, and the summary shows it.
exons.features : str or list
    The columns that hold the tissues: names, or positions from 1 such as 2-13. By default all that
    hold numbers and are not named as positions.
exons.chromosome_column : str or int
    The column that names each probe's chromosome. No edge joins two chromosomes. By default a
    column of that name.
"""

_ENTRY = re.compile(r"^([\w.]+) : (.+)\n((?:(?:    .*)?\n)*)", re.MULTILINE)
_PARAMETERS = re.compile(r"^Parameters\n-+\n(.*?)(?=^\w[\w ]*\n-+\n)", re.MULTILINE | re.DOTALL)

Documented = TypeVar("Documented", bound=Callable[..., Any])


class Description(NamedTuple):
    type: str
    text: str

    @property
    def first_paragraph(self) -> str:
        return " ".join(self.text.split("\n\n")[0].split())


def _parse(entries: str) -> dict[str, Description]:
    return {
        name: Description(kind, textwrap.dedent(text).strip())
        for name, kind, text in _ENTRY.findall(entries)
    }


DESCRIPTIONS = _parse(_CLUSTERING + _READING + _RUNNING + _OTHER_FUNCTIONS + _BUILDERS)
OPTION_NAMES = frozenset(key.rpartition(".")[2] for key in DESCRIPTIONS)

_SAME_SCOPE = {"cancel": "status", "cluster-points": "points"}


def describe(scope: str, name: str) -> Description:
    """The option `name` of the function or command that is called `scope`."""
    scope = _SAME_SCOPE.get(scope, scope)
    return DESCRIPTIONS.get(f"{scope}.{name}") or DESCRIPTIONS[name]


def document_options(scope: str = "") -> Callable[[Documented], Documented]:
    """Complete the Parameters section of a docstring, in the order of the signature.

    The docstring describes only the arguments that are its own. The others come from this module.
    """

    def decorate(function: Documented) -> Documented:
        if function.__doc__ is None:  # python -OO
            return function
        docstring = inspect.cleandoc(function.__doc__)
        section = _PARAMETERS.search(docstring)
        assert section, f"{function.__name__} needs a Parameters section, and another after it"
        own = _parse(section[1])
        entries = [
            _entry(parameter, own.get(name) or describe(scope, name))
            for name, parameter in inspect.signature(function).parameters.items()
            if name != "self"
        ]
        before = docstring[: section.start(1)]
        after = docstring[section.end(1) :]
        function.__doc__ = f"{before}{''.join(entries)}\n{after}\n"
        return function

    return decorate


def _entry(parameter: inspect.Parameter, description: Description) -> str:
    if parameter.default is parameter.empty:
        default = ""
    elif parameter.default is None:
        default = ", optional"
    else:
        default = f", default {parameter.default!r}".replace("'", '"')
    text = textwrap.indent(description.text, "    ")
    return f"{parameter.name} : {description.type}{default}\n{text}\n"
