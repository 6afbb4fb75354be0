"""Which of a record's channels, in which weights, give the motion along a direction."""

import math

import numpy as np

from seisbatch.core.records import Record, Trace
from seisbatch.dsp import rotate
from seisbatch.errors import Rejected

#: A channel that dips less than this is horizontal.
_LEVEL_DEG = 1.0
#: A channel this steep serves as the vertical by itself.
_STEEP_DEG = 80.0
#: The azimuth and dip in degrees that a component's name implies.
_NOMINAL_ORIENTATIONS = {"N": (0.0, 0.0), "E": (90.0, 0.0), "Z": (0.0, -90.0)}

#: The pieces of one channel.
Channel = list[Trace]
#: Some channels, and the weight of each in their sum.
Weighted = tuple[list[Channel], np.ndarray]


def choose(record: Record, component: str, back_azimuth_deg: float, *, lone: bool) -> Weighted:
    """Return the channels, and their weights, whose sum is the motion along Z (up), R or T.

    With `lone`, a record's only channel is taken whatever its name.

    Raises:
        Rejected: The channels, their orientations or the back azimuth do not allow it.
    """
    by_component: dict[str, Channel] = {}
    for trace in record.traces:
        by_component.setdefault(trace.component, []).append(trace)
    channels = list(by_component.values())
    if lone and len(channels) == 1:
        return channels, np.ones(1)
    if component == "Z":
        return _vertical(channels)
    if component in by_component:
        return [by_component[component]], np.ones(1)
    transverse_deg = rotate.transverse_azimuth_deg(back_azimuth_deg)
    return _horizontal(channels, transverse_deg if component == "T" else transverse_deg - 90)


def _orientation(channel: Channel) -> tuple[float, float]:
    """Return the azimuth and dip in degrees from the metadata, or else from the channel's name."""
    trace = channel[0]
    azimuth, dip = _NOMINAL_ORIENTATIONS.get(trace.component, (math.nan, 0.0))
    return (
        trace.azimuth_deg if math.isfinite(trace.azimuth_deg) else azimuth,
        trace.dip_deg if math.isfinite(trace.dip_deg) else dip,
    )


def _names(channels: list[Channel]) -> str:
    return ", ".join(channel[0].channel or "a channel without a name" for channel in channels)


def _vertical(channels: list[Channel]) -> Weighted:
    for channel in channels:
        if channel[0].component == "Z" and abs(_orientation(channel)[1]) < _LEVEL_DEG:
            raise Rejected(
                "orientation",
                f"{channel[0].channel} is level by its dip or cmpinc, which contradicts its name, "
                "so it is not known which way is up; up is a dip of -90, or a cmpinc of 0",
            )
    for channel in channels:
        dip = _orientation(channel)[1]
        if abs(dip) >= _STEEP_DEG:
            return [channel], np.array([-np.sign(dip)])
    azimuths, dips = np.array([_orientation(channel) for channel in channels]).T
    if len(channels) == 3 and np.isfinite(azimuths).all():
        weights = rotate.weights(azimuths, dips, 0, -90)
        if weights is not None:
            return channels, weights
    raise Rejected("missing component", f"a vertical is needed, and there is {_names(channels)}")


def _horizontal(channels: list[Channel], towards_deg: float) -> Weighted:
    names = _names(channels)
    horizontals = [
        channel
        for channel in channels
        if abs(_orientation(channel)[1]) < _LEVEL_DEG and channel[0].component != "Z"
    ]
    if len(horizontals) < 2 and len(channels) != 3:
        raise Rejected("missing component", f"two horizontals are needed, and there is {names}")
    chosen = horizontals[:2] if len(horizontals) >= 2 else channels
    azimuths, dips = np.array([_orientation(channel) for channel in chosen]).T
    if np.isnan(azimuths).any():
        if note := next((channel[0].note for channel in chosen if channel[0].note), ""):
            raise Rejected("no orientation", f"{names} have no azimuth, since {note}")
        raise Rejected(
            "no orientation",
            f"{names} have no azimuth and no response; ingest their StationXML with --stations"
            if all(channel[0].response is None for channel in chosen)
            else f"the metadata give no azimuth for {names}",
        )
    if not math.isfinite(towards_deg):
        raise Rejected("no coordinates", f"{names} cannot be rotated without a back azimuth")
    weights = rotate.weights(azimuths, dips, towards_deg)
    if weights is None:
        raise Rejected("orientation", f"{names} are nearly parallel; correct their metadata")
    return chosen, weights
