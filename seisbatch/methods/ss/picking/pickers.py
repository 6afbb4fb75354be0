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

#: The dense picker's probabilities on any device must agree this well with those on the CPU.
_AGREEMENT = 1e-3


def learner(name: str, settings: JobSettings) -> Learner | None:
    """Return the learner of the picker of this name, or None for xcorr, which has no model."""
    learners: dict[str, Learner] = {
        "dense": DenseLearner(settings),
        "rossnet": RossNetLearner(settings),
    }
    return learners.get(name)


def model_of(name: str, settings: JobSettings, given: Model | None) -> Model | None:
    """Return the `given` model if it is this picker's, and else the shipped one; None for xcorr."""
    picker_learner = learner(name, settings)
    if picker_learner is None:
        return None
    if given and given.name == picker_learner.name:
        return given
    return load_model(None, picker_learner.name)


def build(name: str, settings: JobSettings, given: Model | None, device: torch.device) -> Picker:
    """Return the picker of this name on `device`, with the model that `model_of` gives."""
    model = model_of(name, settings, given)
    if model is None:
        return xcorr.pick
    if name == "rossnet":
        return RossNetPicker(model, device, settings.scan)
    return DensePicker(model, device, settings.prepare.window_s)


def check(settings: JobSettings, given: Model | None, device: torch.device) -> str:
    """Check RossNet's fast scan against its reference, and the dense network against the CPU's.

    Returns:
        A phrase that says how well they agree.

    Raises:
        SeisbatchError: They do not agree.
    """
    rossnet = model_of("rossnet", settings, given)
    assert rossnet is not None
    agreement = check_scan(rossnet, device)
    if device.type == "cpu":
        return agreement
    start_s, end_s = settings.prepare.window_s
    noise = np.random.default_rng(0).normal(size=round((end_s - start_s) * RATE_HZ))
    trace = PickerInput(
        np.convolve(noise, np.hanning(150), "same").astype("f4"), start_s, (-20, 40)
    )
    on_device, on_cpu = (
        build("dense", settings, given, where)([trace])[0].precursors["probability"]
        for where in (device, torch.device("cpu"))
    )
    if not np.allclose(on_device, on_cpu, rtol=0, atol=_AGREEMENT):
        raise SeisbatchError(
            f"The dense picker gives other probabilities on {device} than on the CPU",
            "Set compute.device=cpu, and report this.",
        )
    return f"{agreement}; the dense picker agrees with the CPU"
