"""Which states of a sparse chain lead to which, by scipy's searches of graphs.

The states are numbered from 0 to ``size`` - 1, and the k-th move goes from ``sources[k]`` to ``targets[k]``.
"""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:  # Importing scipy is slow, so it waits until it is needed.
    from scipy.sparse import csr_array


def _graph(size: int, sources: np.ndarray, targets: np.ndarray) -> "csr_array":
    from scipy.sparse import csr_array

    ends = sources.astype(np.int32), targets.astype(np.int32)  # The searches of scipy 1.13 take no others.
    graph = csr_array((np.ones(len(sources)), ends), shape=(size, size))
    graph.sum_duplicates()  # scipy 1.13.0 keeps them, and its search for classes then never ends.
    return graph


def distances(size: int, sources: np.ndarray, targets: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The fewest moves from any of the starts to each state. It is infinite where none lead."""
    from scipy.sparse.csgraph import dijkstra

    if not len(starts):
        return np.full(size, np.inf)
    return np.asarray(dijkstra(_graph(size, sources, targets), indices=starts, unweighted=True, min_only=True))


def communicating(size: int, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """For each state, the number of its communicating class."""
    from scipy.sparse.csgraph import connected_components

    return connected_components(_graph(size, sources, targets), connection="strong")[1]


def closed_classes(size: int, sources: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number of each state's class, and the numbers of the classes that are never left."""
    classes = communicating(size, sources, targets)
    is_closed = np.ones(classes.max() + 1, bool)
    leaves_its_class = classes[sources] != classes[targets]
    is_closed[classes[sources[leaves_its_class]]] = False
    return classes, np.flatnonzero(is_closed)
