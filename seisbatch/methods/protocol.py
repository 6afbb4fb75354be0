"""All that a method imports to talk to the engine: its base class, and the data that it passes."""

from seisbatch.core.controls import Control, Outcome
from seisbatch.methods.base import BaseMethod
from seisbatch.methods.learning import Fit, Fitter, Learner, Scored, Trainable
from seisbatch.methods.results import GatherContext, GatherResults, GatherTask, Summary
from seisbatch.methods.windows import (
    DECOY,
    FAINT,
    MARK,
    PLANTED_SNR,
    Detections,
    Seismograms,
    Window,
    Windows,
)

__all__ = [
    "DECOY", "FAINT", "MARK", "PLANTED_SNR", "BaseMethod", "Control", "Detections", "Fit", "Fitter",
    "GatherContext", "GatherResults", "GatherTask", "Learner", "Outcome", "Scored", "Seismograms",
    "Summary", "Trainable", "Window", "Windows",
]  # fmt: skip
