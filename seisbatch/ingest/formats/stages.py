"""Evaluate the usual StationXML responses straight from the XML, as evalresp would.

This is about ten times quicker than going through ObsPy, which handles all unusual responses.
"""

from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from seisbatch.core.records import Response
from seisbatch.ingest.formats import responses

#: Evalresp divides the coefficients of a filter by their sum if that is further than this from 1.
_UNNORMALISED = 0.02
_LAPLACE = {"LAPLACE (RADIANS/SECOND)": 2j * np.pi, "LAPLACE (HERTZ)": 1j}
_FILTERS = ("PolesZeros", "Coefficients", "FIR", "ResponseList", "Polynomial")


def tabulate(element: Any, rate_hz: float) -> Response | None:
    """Return the response in a `Response` element, or None if ObsPy must evaluate it.

    It is tabulated up to the Nyquist frequency of `rate_hz`.
    """
    stages = element.findall("{*}Stage")
    grid = Response.grid_hz(rate_hz)
    try:
        units = _text(_filter_of(stages[0]), "InputUnits/Name")
        motion, per_metre = responses.ground_motion(units) or ("", 0)
        overall_hz = _overall_hz(element, stages)
        if [int(stage.get("number")) for stage in stages] != list(range(1, len(stages) + 1)):
            return None
        derivatives = ("M", "M/S", "M/S**2").index(motion)
        gain = per_metre * (2j * np.pi * grid.astype(float)) ** derivatives
        with np.errstate(all="ignore"):
            for stage in stages:
                gain = gain * _stage_gain(stage, grid, overall_hz)
            gain = gain.astype(np.complex64)
    except (AttributeError, TypeError, ValueError, LookupError):
        return None
    if not (np.isfinite(gain).all() and gain.any()):
        return None
    return Response(frequency_hz=grid, gain=gain)


def _overall_hz(element: Any, stages: list[Any]) -> float:
    """Return the frequency of the overall sensitivity, or else the last non-zero one of a stage."""
    with suppress(AttributeError, ValueError):
        if float(_text(element, "InstrumentSensitivity/Value")):
            return float(_text(element, "InstrumentSensitivity/Frequency"))
    frequencies_hz = [float(_text(stage, "StageGain/Frequency")) for stage in stages]
    return [frequency_hz for frequency_hz in frequencies_hz if frequency_hz][-1]


def _text(element: Any, path: str) -> str:
    return element.findtext("{*}" + path.replace("/", "/{*}")).strip()


def _filter_of(stage: Any) -> Any:
    return next(stage.iterchildren(*(f"{{*}}{name}" for name in _FILTERS)), None)


def _stage_gain(stage: Any, grid: np.ndarray, overall_hz: float) -> np.ndarray | float:
    """Return one stage's complex gain at the frequencies of `grid`, or a number if it is flat.

    The filter is scaled to have the stated gain at the stage's own frequency, unless all of the
    stage's reference frequencies equal `overall_hz`.
    """
    gain, gain_hz = (float(_text(stage, f"StageGain/{name}")) for name in ("Value", "Frequency"))
    element = _filter_of(stage)
    if element is None:
        return gain
    frequency = np.append(grid.astype(float), gain_hz)  # the last is only for scaling
    frequencies_agree = gain_hz == overall_hz
    if element.tag.endswith("PolesZeros"):
        s = _LAPLACE[_text(element, "PzTransferFunctionType")] * frequency
        zeros, poles = (
            (s - _roots(element, name)[:, None]).prod(axis=0) for name in ("Zero", "Pole")
        )
        transfer = float(_text(element, "NormalizationFactor")) * zeros / poles
        frequencies_agree &= float(_text(element, "NormalizationFrequency")) == overall_hz
    else:
        taps = _taps(element)
        if not len(taps):
            return gain
        rate_hz, correction_s = (
            float(_text(stage, f"Decimation/{name}")) for name in ("InputSampleRate", "Correction")
        )
        transfer = _fir(taps.tobytes(), frequency.tobytes(), rate_hz, correction_s)
    return gain * transfer[:-1] / (1 if frequencies_agree else np.abs(transfer[-1]))


def _roots(element: Any, name: str) -> np.ndarray:
    roots = element.iterchildren(f"{{*}}{name}")
    return np.array(
        [complex(float(_text(root, "Real")), float(_text(root, "Imaginary"))) for root in roots]
    )


def _taps(element: Any) -> np.ndarray:
    """Return all coefficients of an FIR filter. Raise `ValueError` for any other filter."""
    if element.tag.endswith("FIR"):
        name, symmetry = "NumeratorCoefficient", _text(element, "Symmetry")
    elif _text(element, "CfTransferFunctionType") == "DIGITAL":
        name, symmetry = "Numerator", "NONE"
    else:
        raise ValueError("it is an analogue filter")
    if element.find("{*}Denominator") is not None:
        raise ValueError("it is a recursive filter")
    taps = np.array([float(tap.text) for tap in element.iterchildren(f"{{*}}{name}")])
    if symmetry != "NONE":
        return np.append(taps, taps[::-1][{"EVEN": 0, "ODD": 1}[symmetry] :])
    return taps / taps.sum() if len(taps) and abs(taps.sum() - 1) > _UNNORMALISED else taps


@lru_cache(maxsize=512)  # a digitiser's filters are the same behind every sensor
def _fir(taps: bytes, frequency_hz: bytes, rate_hz: float, correction_s: float) -> np.ndarray:
    """Return an FIR filter's transfer function. The arrays come as float64 bytes, to be hashable.

    A symmetric filter is taken to have no delay, and any other to be corrected as stated.
    """
    weights = np.frombuffer(taps)
    omega = 2 * np.pi * np.frombuffer(frequency_hz)
    transfer = np.polyval(weights[::-1], np.exp(-1j * omega / rate_hz))
    if (weights == weights[::-1]).all():
        correction_s = (len(weights) - 1) / 2 / rate_hz
    return transfer * np.exp(1j * omega * correction_s)
