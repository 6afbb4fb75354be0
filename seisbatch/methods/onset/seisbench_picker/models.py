"""Load a SeisBench model from its files. Nothing is downloaded, and no code in them is run."""

import inspect
import json
import os
import pickle
import re
import tempfile
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import torch

from seisbatch.errors import SeisbatchError, one_line
from seisbatch.methods.onset.seisbench_picker import files
from seisbatch.networks.weights import Model
from seisbatch.storage.files import digest, file_digest

#: An output with such a name is the probability of a P or an S, as "P" and "Sg" are.
PHASE_LABEL = re.compile(r"[PS][gbn]?")


def seisbench_models() -> ModuleType:
    """Import `seisbench.models`, and say how to install it if it is missing."""
    try:
        return import_module("seisbench.models")
    except ImportError as error:
        raise SeisbatchError(
            f"SeisBench cannot be imported ({one_line(error)})",
            "Install it with: pip install 'seisbatch[seisbench]'",
        ) from error
    except (OSError, json.JSONDecodeError):
        # SeisBench writes its settings when it is first imported. The home folder may be read-only,
        # as in an image, or another rank may be half-way through the writing.
        with tempfile.TemporaryDirectory() as folder:
            before = os.environ.pop("SEISBENCH_CACHE_ROOT", None)
            os.environ["SEISBENCH_CACHE_ROOT"] = folder
            try:
                return import_module("seisbench.models")
            finally:
                del os.environ["SEISBENCH_CACHE_ROOT"]
                if before is not None:
                    os.environ["SEISBENCH_CACHE_ROOT"] = before


def load(path: Path, architecture: str | None) -> Model:
    """Return the model whose weights are in `path`, once it is known to be a picker.

    `architecture` names its class. Otherwise the name of its folder does, as in SeisBench's cache,
    or else the class is the one that the weights fit.
    """
    description_path = files.companion(path, "json")
    description = _description(description_path)
    state = _state(path)
    classes = _classes()
    name = (architecture or path.parent.name).lower()
    if architecture and name not in classes:
        known = ", ".join(sorted(model_class.__name__ for model_class in classes.values()))
        raise SeisbatchError(
            f"SeisBench has no model class {architecture}",
            f"Set seisbench.architecture to one of {known}.",
        )
    tried = [classes[name]] if name in classes else list(classes.values())
    network = _fitting(tried, description, state, path)
    _require_picker(network, path)
    return Model(
        name=f"SeisBench {type(network).__name__}",
        architecture={"class": type(network).__name__, "description": description},
        weights={name: tensor.numpy() for name, tensor in network.state_dict().items()},
        training={},
        path=path,
        key=digest(file_digest(path), file_digest(description_path)),
    )


def network_of(model: Model) -> Any:
    """Return the SeisBench network of a model that `load` gave, ready to pick."""
    model_class = getattr(seisbench_models(), model.architecture["class"])
    state = {name: torch.tensor(array) for name, array in model.weights.items()}
    return _built(model_class, model.architecture["description"], state)


def _description(path: Path) -> dict[str, Any]:
    try:
        description = json.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise SeisbatchError(
            f"{path} cannot be read ({one_line(error)})",
            "Put the JSON file that SeisBench's `save` wrote beside the weights.",
        ) from error
    keys = ("model_args", "default_args")
    if not isinstance(description, dict) or not all(
        isinstance(description.get(key, {}), dict) for key in keys
    ):
        raise SeisbatchError(f"{path} does not describe a SeisBench model", files.REMEDY)
    return description


def _state(path: Path) -> dict[str, torch.Tensor]:
    remedy = "Save the model with SeisBench's `save`, which writes the weights alone."
    try:
        state = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise SeisbatchError(
            f"{path} is damaged, or holds more than weights and so could run code", remedy
        ) from error
    except Exception as error:  # a damaged file can fail in any way
        raise SeisbatchError(f"{path} cannot be read ({one_line(error)})", remedy) from error
    if not isinstance(state, dict) or not all(map(torch.is_tensor, state.values())):
        raise SeisbatchError(f"{path} holds more than weights, as a checkpoint does", remedy)
    if not all(tensor.isfinite().all() for tensor in state.values()):
        raise SeisbatchError(f"{path} holds weights that are not finite", "Train it again.")
    return state


def _classes() -> dict[str, Any]:
    """Return SeisBench's models of waveforms, by their names in lower case.

    Those that find a source's depth are left out. They are no pickers, and building one computes
    travel times for minutes.
    """
    module = seisbench_models()
    return {
        name.lower(): member
        for name, member in inspect.getmembers(module, inspect.isclass)
        if issubclass(member, module.WaveformModel)
        and member is not module.WaveformModel
        and not member.__module__.endswith(".depthphase")
    }


def _built(model_class: Any, description: dict[str, Any], state: dict[str, torch.Tensor]) -> Any:
    with torch.random.fork_rng(devices=[]):
        network = model_class(**description.get("model_args", {}))
    network.default_args.update(description.get("default_args", {}))
    network.load_state_dict(state)
    return network.eval()


def _fitting(
    classes: list[Any], description: dict[str, Any], state: dict[str, torch.Tensor], path: Path
) -> Any:
    """Return the network of the one class that takes these arguments and weights."""
    networks, cause = [], ""
    for model_class in classes:
        try:
            networks.append(_built(model_class, description, state))
        except Exception as error:  # the arguments of one class can break another in any way
            cause = one_line(error)[:200]
    if not networks:
        what = f"{classes[0].__name__} ({cause})" if len(classes) == 1 else "any SeisBench model"
        needed = description.get("seisbench_requirement")
        raise SeisbatchError(
            f"{path} and its JSON file do not fit {what}",
            "Check that they belong together, and set seisbench.architecture to their class."
            + (f" They need SeisBench {needed} or later." if needed else ""),
        )
    # Related classes share their weights, but each saves a set of arguments of its own.
    arguments = description.get("model_args", {}).keys()
    networks = [one for one in networks if one.get_model_args().keys() == arguments] or networks
    for network in networks:
        if all(isinstance(other, type(network)) for other in networks):
            return network
    names = " or ".join(type(network).__name__ for network in networks)
    raise SeisbatchError(
        f"{path} fits several SeisBench models", f"Set seisbench.architecture to {names}."
    )


def _require_picker(network: Any, path: Path) -> None:
    name = type(network).__name__
    remedy = "Give a picker of single stations, such as PhaseNet, EQTransformer or GPD."
    labels = () if callable(network.labels) else network.labels or ()
    if not any(PHASE_LABEL.fullmatch(str(label)) for label in labels):
        raise SeisbatchError(f"{path} is a {name}, which gives no probability of P or S", remedy)
    if getattr(network._grouping, "grouping", "") != "instrument":
        raise SeisbatchError(f"{path} is a {name}, which does not take one station", remedy)
