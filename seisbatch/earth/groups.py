"""Sort stations that lie close together into groups that do not overlap."""

import heapq

import numpy as np
from scipy.spatial import KDTree

from seisbatch.earth import geometry


def by_radius(places: np.ndarray, radius_deg: float, fewest: int, most: int) -> list[np.ndarray]:
    """Return groups of `fewest` to `most` stations, each within `radius_deg` of a central one.

    `places` are unit vectors (stations, 3), and a group is an array of indices into them. The
    station with the most ungrouped neighbours forms its group first.

    >>> places = geometry.unit_vectors(0, np.array([0, 1, 2, 9, 20, 21]))
    >>> [group.tolist() for group in by_radius(places, 1.5, 2, 9)]
    [[0, 1, 2], [4, 5]]
    """
    # Looking no further than a few groups' worth keeps the cost in proportion to the stations.
    count = min(4 * most, len(places))
    neighbours = KDTree(places).query(
        places, range(1, count + 1), distance_upper_bound=geometry.chord(radius_deg)
    )[1]
    ungrouped = np.append(np.ones(len(places), bool), False)  # the last stands for "no neighbour"
    # A heap gives its smallest first, so sizes are negated. A size may be out of date when popped.
    heap = [
        (-min(int(ungrouped[indices].sum()), most), centre)
        for centre, indices in enumerate(neighbours)
    ]
    heapq.heapify(heap)
    groups = []
    while heap and -heap[0][0] >= fewest:
        minus_size, centre = heapq.heappop(heap)
        members = neighbours[centre][ungrouped[neighbours[centre]]][:most]
        if len(members) < -minus_size:
            heapq.heappush(heap, (-len(members), centre))
        else:
            ungrouped[members] = False
            groups.append(np.sort(members))
    return groups
