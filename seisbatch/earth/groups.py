"""Stations that lie close together, as groups that share none."""

import heapq

import numpy as np
from scipy.spatial import KDTree

from seisbatch.earth import geometry


def by_radius(places: np.ndarray, radius_deg: float, fewest: int, most: int) -> list[np.ndarray]:
    """Indices into unit vectors (stations, 3). The station with most free neighbours goes first.

    >>> places = geometry.unit_vectors(0, np.array([0, 1, 2, 9, 20, 21]))
    >>> [group.tolist() for group in by_radius(places, 1.5, 2, 9)]
    [[0, 1, 2], [4, 5]]
    """
    # Looking no further than a few groups' worth keeps the cost in proportion to the stations.
    count = min(4 * most, len(places))
    near = KDTree(places).query(
        places, range(1, count + 1), distance_upper_bound=geometry.chord(radius_deg)
    )[1]
    free = np.append(np.ones(len(places), bool), False)  # the last stands for "no neighbour"
    waiting = [(-min(int(free[own].sum()), most), centre) for centre, own in enumerate(near)]
    heapq.heapify(waiting)
    groups = []
    while waiting and -waiting[0][0] >= fewest:
        size, centre = heapq.heappop(waiting)
        members = near[centre][free[near[centre]]][:most]
        if len(members) < -size:
            heapq.heappush(waiting, (-len(members), centre))
        else:
            free[members] = False
            groups.append(np.sort(members))
    return groups
