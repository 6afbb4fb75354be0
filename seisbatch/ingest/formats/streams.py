"""Convert between the archive's traces and ObsPy's."""

import io
import math
from dataclasses import replace
from typing import Any

import numpy as np
import obspy
from obspy.io.sac import SACTrace

from seisbatch.core.records import Event, Trace
from seisbatch.core.times import NO_TIME, NS
from seisbatch.ingest.formats import channels
from seisbatch.ingest.formats.sac import read_sac

_SAC_UNITS = {"displacement": "idisp", "velocity": "ivel", "acceleration": "iacc"}
SAC_SLOTS = tuple(f"t{i}" for i in range(10))


def from_obspy(trace: Any) -> Trace:
    """Convert an ObsPy trace. Masked samples become NaN, which marks a gap.

    A SAC header, if the trace has one, is read as it would be from a SAC file.
    """
    stats, samples = trace.stats, trace.data
    if np.ma.is_masked(samples):
        samples = samples.astype(float).filled(np.nan)
    channel, location = channels.split_channel(stats.channel, stats.location)
    fields: dict[str, Any] = {
        "network": stats.network.strip().upper(),
        "station": stats.station.strip().upper(),
        "location": location,
        "start_ns": stats.starttime.ns,
        "rate_hz": float(stats.sampling_rate),
        "samples": np.asarray(samples, samples.dtype.newbyteorder("=")),
    }
    if "sh" in stats:
        fields["event"] = _event_of_seismic_handler(stats.sh)
    if "sac" not in stats:
        return Trace(channel=channel, **fields)
    buffer = io.BytesIO()
    SACTrace.from_obspy_trace(obspy.Trace(np.zeros(len(samples), "f4"), stats)).write(buffer)
    return replace(read_sac(buffer.getvalue(), "")[0], **fields)


def _event_of_seismic_handler(header: Any) -> Event:
    """Return what the header of a Q or SH_ASC file says of its event."""
    origin = header.get("ORIGIN")
    latitude, longitude, depth, magnitude = (
        float(header.get(name, math.nan)) for name in ("LAT", "LON", "DEPTH", "MAGNITUDE")
    )
    is_located = abs(latitude) <= 90 and abs(longitude) <= 360
    return Event(
        time_ns=origin.ns if isinstance(origin, obspy.UTCDateTime) else NO_TIME,
        latitude_deg=latitude if is_located else math.nan,
        longitude_deg=longitude if is_located else math.nan,
        depth_km=depth if abs(depth) <= 800 else math.nan,
        magnitude=magnitude if abs(magnitude) <= 10 else math.nan,
    )


def to_sac(trace: Trace) -> SACTrace:
    """Return the trace as a `SACTrace`, with all the metadata that SAC can hold.

    The reference time is that of the first sample, rounded down to the millisecond.
    """
    event = trace.event
    reference_ns = trace.start_ns // 10**6 * 10**6
    reference = obspy.UTCDateTime(ns=reference_ns)
    float_headers = {
        **trace.headers,
        "stla": trace.latitude_deg,
        "stlo": trace.longitude_deg,
        "stel": trace.elevation_m,
        "cmpaz": trace.azimuth_deg,
        "cmpinc": trace.dip_deg + 90,
        "evla": event.latitude_deg,
        "evlo": event.longitude_deg,
        "evdp": event.depth_km,
        "mag": event.magnitude,
        "o": (event.time_ns - reference_ns) / NS if event.timed else math.nan,
        **{
            slot: (time_ns - reference_ns) / NS
            for slot, time_ns in trace.markers.items()
            if slot in ("a", *SAC_SLOTS)
        },
    }
    sac = SACTrace(
        data=trace.samples[:].astype(np.float32),
        delta=1 / trace.rate_hz,
        b=(trace.start_ns - reference_ns) / NS,
        iztype="iunkn",
        nzyear=reference.year,
        nzjday=reference.julday,
        nzhour=reference.hour,
        nzmin=reference.minute,
        nzsec=reference.second,
        nzmsec=reference.microsecond // 1000,
    )
    for name, value in float_headers.items():
        if math.isfinite(value) and hasattr(SACTrace, name):
            setattr(sac, name, value)
    text_headers = {
        "knetwk": trace.network,
        "kstnm": trace.station,
        "khole": trace.location,
        "kcmpnm": trace.channel,
    }
    marker_names = {
        time_ns: name for name, time_ns in trace.markers.items() if name not in ("a", *SAC_SLOTS)
    }
    text_headers |= {
        f"k{slot}": marker_names.get(trace.markers[slot], "")
        for slot in ("a", *SAC_SLOTS)
        if slot in trace.markers
    }
    for name, text in text_headers.items():
        if text:
            setattr(sac, name, text.encode("ascii", "replace").decode()[:8])
    if trace.units:
        sac.idep = _SAC_UNITS[trace.units]
    return sac


def to_obspy(trace: Trace) -> obspy.Trace:
    """Return an ObsPy trace of the samples, with event, station and markers in `stats.sac`."""
    header = to_sac(trace).to_obspy_trace().stats.sac
    stats = {name: getattr(trace, name) for name in ("network", "station", "location", "channel")}
    start = obspy.UTCDateTime(ns=trace.start_ns)
    return obspy.Trace(
        trace.samples.copy(),
        {**stats, "starttime": start, "sampling_rate": trace.rate_hz, "sac": header},
    )
