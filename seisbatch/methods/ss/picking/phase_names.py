"""Name precursor candidates by their times: S410S, S660S, or SdS for any other."""

from functools import cache

import numpy as np

from seisbatch.earth import reflectors
from seisbatch.methods.ss.family import SS, Family
from seisbatch.methods.ss.prepare import REFERENCE_DEG
from seisbatch.methods.ss.settings import Scan

#: The `kind` of a pick is an index into `by_kind`. That of the 410 is 0, and that of the 660 is 1.
OTHER_KIND, MAIN_KIND = 2, 3

_DISTANCES_DEG = np.arange(70.0, 181)


def by_kind(family: Family) -> np.ndarray:
    """Return the name of each kind of pick.

    >>> by_kind(SS).tolist()
    ['S410S', 'S660S', 'SdS', 'SS']
    """
    return np.array([*family.named, family.other, family.main], object)


def name_phases(
    offsets_s: np.ndarray, settings: Scan, distance_deg: float = REFERENCE_DEG, family: Family = SS
) -> np.ndarray:
    """Return the names of one record's precursor candidates, given their times from SS.

    The candidates must come best first, since only the best in each range gets its name.

    >>> name_phases(np.array([-160.0, -300.0, -225.0, -150.0]), Scan()).tolist()
    ['S410S', 'SdS', 'S660S', 'SdS']
    """
    moveout_s = record_moveouts_s(np.array([distance_deg]), family)
    return by_kind(family)[precursor_kinds(offsets_s[None], moveout_s, settings)[0]]


def precursor_kinds(offsets_s: np.ndarray, moveout_s: np.ndarray, settings: Scan) -> np.ndarray:
    """Return 0 for the best candidate in the 410's range, 1 in the 660's, and else `OTHER_KIND`.

    Args:
        offsets_s: The times (record, candidate) from SS, with each record's best first.
        moveout_s: What `record_moveouts_s` gives for these records.
        settings: They hold the two ranges at 125°.
    """
    kinds = np.full(offsets_s.shape, OTHER_KIND)
    for kind, (low, high) in enumerate(settings.phase_windows_s.values()):
        inside = (offsets_s >= low + moveout_s[kind]) & (offsets_s <= high + moveout_s[kind])
        eligible = inside & (kinds == OTHER_KIND)
        first_in_record = eligible & (eligible.cumsum(axis=1) == 1)
        kinds[first_in_record] = kind
    return kinds


def record_moveouts_s(distance_deg: np.ndarray, family: Family) -> np.ndarray:
    """Return `moveouts_s` for the distances of many records, as (phase, record, 1)."""
    distance = np.nan_to_num(distance_deg.astype(float), nan=REFERENCE_DEG)[:, None]
    curves = _moveout_curves_s(family)
    return np.array([np.interp(distance, _DISTANCES_DEG, curve) for curve in curves])


@cache
def _moveout_curves_s(family: Family) -> list[np.ndarray]:
    curves = (reflectors.model_offset_s("iasp91", phase, _DISTANCES_DEG) for phase in family.named)
    return [curve - np.interp(REFERENCE_DEG, _DISTANCES_DEG, curve) for curve in curves]
