"""The three pickers by name, and the check that each gives the same on any device."""

import numpy as np
import torch

from seisbatch.errors import SeisbatchError
from seisbatch.methods.protocol import Learner
from seisbatch.methods.ss.picking import xcorr
from seisbatch.methods.ss.picking.candidates import Picker, PickerInput
from seisbatch.methods.ss.picking.dense.learner import DenseLearner
from seisbatch.methods.ss.picking.dense.picker import DensePicker
from seisbatch.methods.ss.picking.rossnet.learner import RossNetLearner
from seisbatch.methods.ss.picking.rossnet.picker import RossNetPicker, check_scan
from seisbatch.methods.ss.prepare import RATE_HZ
from seisbatch.methods.ss.settings import JobSettings
from seisbatch.networks.weights import Model, load_model

_AGREEMENT = 1e-3


def learner(name: str, settings: JobSettings) -> Learner | None:
    learners: dict[str, Learner] = {
        "dense": DenseLearner(settings),
        "rossnet": RossNetLearner(settings),
    }
    return learners.get(name)


def model_of(name: str, settings: JobSettings, given: Model | None) -> Model | None:
    """`given` if it is this picker's, and otherwise the shipped one."""
    if (own := learner(name, settings)) is None:
        return None
    return given if given and given.name == own.name else load_model(None, own.name)


def build(name: str, settings: JobSettings, given: Model | None, device: torch.device) -> Picker:
    model = model_of(name, settings, given)
    if model is None:
        return xcorr.pick
    if name == "rossnet":
        return RossNetPicker(model, device, settings.scan)
    return DensePicker(model, device, settings.prepare.window_s)


def check(settings: JobSettings, given: Model | None, device: torch.device) -> str:
    """RossNet's fast scan against its reference, and the dense network against the CPU's."""
    rossnet = model_of("rossnet", settings, given)
    assert rossnet is not None
    found = check_scan(rossnet, device)
    if device.type == "cpu":
        return found
    start_s, end_s = settings.prepare.window_s
    noise = np.random.default_rng(0).normal(size=round((end_s - start_s) * RATE_HZ))
    wave = PickerInput(np.convolve(noise, np.hanning(150), "same").astype("f4"), start_s, (-20, 40))
    here, there = (
        build("dense", settings, given, own)([wave])[0].precursors["probability"]
        for own in (device, torch.device("cpu"))
    )
    if not np.allclose(here, there, rtol=0, atol=_AGREEMENT):
        raise SeisbatchError(
            f"The dense picker gives other probabilities on {device} than on the CPU",
            "Set compute.device=cpu, and report this.",
        )
    return f"{found}; the dense picker agrees with the CPU"
