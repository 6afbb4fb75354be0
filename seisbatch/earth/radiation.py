"""How strongly a moment tensor radiates along a ray, after Aki and Richards."""

from collections.abc import Sequence

import numpy as np

from seisbatch.earth.radial import Wave


def strength(tensor: Sequence[float], azimuth_deg: float, takeoff_deg: float, wave: Wave) -> float:
    """Return the radiated amplitude of P or SH, from 0 on a node to about 1.

    `tensor` is Mrr, Mtt, Mpp, Mrt, Mrp and Mtp. At long periods a shallow source's depth phases
    merge with the direct wave, so the strongest counts among the direct ray, the ray that leaves
    upwards and, for P, the SV that converts above the source.

    >>> strike_slip = [0, 0, 0, 0, 0, 1]
    >>> [round(strength(strike_slip, azimuth, 90, "S"), 2) for azimuth in (0, 45)]
    [1.0, 0.0]
    """
    rr, tt, pp, rt, rp, tp = tensor
    moment = np.array([[rr, rt, rp], [rt, tt, tp], [rp, tp, pp]])
    azimuth, takeoff = np.radians([azimuth_deg, takeoff_deg])
    up = np.array([1, 0, 0])
    ahead = np.array([0, -np.cos(azimuth), np.sin(azimuth)])

    def ray(angle: float) -> np.ndarray:
        return np.sin(angle) * ahead - np.cos(angle) * up

    rays = [ray(takeoff), ray(np.pi - takeoff)]
    if wave == "S":
        across = np.array([0, -ahead[2], ahead[1]])
        amplitudes = [across @ moment @ direction for direction in rays]
    else:
        converted = np.pi - np.arcsin(np.sin(takeoff) / 3**0.5)
        amplitudes = [direction @ moment @ direction for direction in rays]
        amplitudes.append(ray(converted + np.pi / 2) @ moment @ ray(converted))
    return float(np.abs(amplitudes).max() / np.sqrt(np.square(moment).sum() / 2))
