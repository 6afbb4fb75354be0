"""The usual StationXML responses, evaluated straight from the XML as evalresp would.

This is about ten times quicker than going through ObsPy, which is left with all that is unusual.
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
    """None if ObsPy must be asked."""
    stages, grid = element.findall("{*}Stage"), Response.grid_hz(rate_hz)
    try:
        units = _text(_filter_of(stages[0]), "InputUnits/Name")
        motion, per_metre = responses.ground_motion(units) or ("", 0)
        overall_hz = _overall_hz(element, stages)
        if [int(own.get("number")) for own in stages] != list(range(1, len(stages) + 1)):
            return None
        gain = per_metre * (2j * np.pi * grid.astype(float)) ** ("M", "M/S", "M/S**2").index(motion)
        with np.errstate(all="ignore"):
            for stage in stages:
                gain = gain * _stage(stage, grid, overall_hz)
            gain = gain.astype(np.complex64)
    except (AttributeError, TypeError, ValueError, LookupError):
        return None
    return (
        Response(frequency_hz=grid, gain=gain) if np.isfinite(gain).all() and gain.any() else None
    )


def _overall_hz(element: Any, stages: list[Any]) -> float:
    """That of the sensitivity, or else the last of a stage that is not zero."""
    with suppress(AttributeError, ValueError):
        if float(_text(element, "InstrumentSensitivity/Value")):
            return float(_text(element, "InstrumentSensitivity/Frequency"))
    return [hz for own in stages if (hz := float(_text(own, "StageGain/Frequency")))][-1]


def _text(element: Any, path: str) -> str:
    return element.findtext("{*}" + path.replace("/", "/{*}")).strip()


def _filter_of(stage: Any) -> Any:
    return next(stage.iterchildren(*(f"{{*}}{name}" for name in _FILTERS)), None)


def _stage(stage: Any, grid: np.ndarray, overall_hz: float) -> np.ndarray | float:
    """A stage is scaled to have its gain at its own frequency, unless all frequencies agree."""
    gain, gain_hz = (float(_text(stage, f"StageGain/{name}")) for name in ("Value", "Frequency"))
    if (own := _filter_of(stage)) is None:
        return gain
    frequency, agree = np.append(grid.astype(float), gain_hz), gain_hz == overall_hz
    if own.tag.endswith("PolesZeros"):
        s = _LAPLACE[_text(own, "PzTransferFunctionType")] * frequency
        zeros, poles = ((s - _roots(own, name)[:, None]).prod(axis=0) for name in ("Zero", "Pole"))
        shape = float(_text(own, "NormalizationFactor")) * zeros / poles
        agree &= float(_text(own, "NormalizationFrequency")) == overall_hz
    elif len(taps := _taps(own)):
        rate_hz, correction_s = (
            float(_text(stage, f"Decimation/{name}")) for name in ("InputSampleRate", "Correction")
        )
        shape = _fir(taps.tobytes(), frequency.tobytes(), rate_hz, correction_s)
    else:
        return gain
    return gain * shape[:-1] / (1 if agree else np.abs(shape[-1]))


def _roots(element: Any, name: str) -> np.ndarray:
    roots = element.iterchildren(f"{{*}}{name}")
    return np.array([complex(float(_text(r, "Real")), float(_text(r, "Imaginary"))) for r in roots])


def _taps(element: Any) -> np.ndarray:
    if element.tag.endswith("FIR"):
        name, symmetry = "NumeratorCoefficient", _text(element, "Symmetry")
    elif _text(element, "CfTransferFunctionType") == "DIGITAL":
        name, symmetry = "Numerator", "NONE"
    else:
        raise ValueError("it is an analogue filter")
    if element.find("{*}Denominator") is not None:
        raise ValueError("it is a recursive filter")
    taps = np.array([float(own.text) for own in element.iterchildren(f"{{*}}{name}")])
    if symmetry != "NONE":
        return np.append(taps, taps[::-1][{"EVEN": 0, "ODD": 1}[symmetry] :])
    return taps / taps.sum() if len(taps) and abs(taps.sum() - 1) > _UNNORMALISED else taps


@lru_cache(maxsize=512)  # a digitiser's filters are the same behind every sensor
def _fir(taps: bytes, frequency_hz: bytes, rate_hz: float, correction_s: float) -> np.ndarray:
    """A symmetric filter is taken to delay nothing, and another to be corrected as stated."""
    weights, omega = np.frombuffer(taps), 2 * np.pi * np.frombuffer(frequency_hz)
    shape = np.polynomial.polynomial.polyval(np.exp(-1j * omega / rate_hz), weights)
    if (weights == weights[::-1]).all():
        correction_s = (len(weights) - 1) / 2 / rate_hz
    return shape * np.exp(1j * omega * correction_s)
