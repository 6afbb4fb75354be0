"""Radial Earth models: those that TauP ships, by name, or a user's file, with their attenuation."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

import numpy as np

from seisbatch.earth.geometry import RADIUS_KM
from seisbatch.errors import SeisbatchError, one_line
from seisbatch.storage.files import read_text

Wave = Literal["P", "S"]

_REMEDY = (
    "Give a name such as prem, iasp91 or ak135, or a whole-Earth TauP model without an ocean: "
    "a .nd or .tvel file in km, km/s and g/cm³, or the .npz that ObsPy builds from one."
)
_SUFFIXES = (".nd", ".tvel", ".npz")


def _obspy_data_path(name: str) -> Path:
    spec = find_spec("obspy")
    assert spec and spec.origin
    return Path(spec.origin).parent / "taup" / "data" / name


def _path(model: str) -> Path:
    """Return a model's file.

    A bare name always means TauP's model, even if the working folder has a file of that name.
    """
    is_file = Path(model).suffix.lower() in _SUFFIXES
    path = (
        Path(model).expanduser() if is_file else _obspy_data_path(f"{Path(model).name.lower()}.npz")
    )
    if not path.is_file() or (not is_file and Path(model).name != model):
        raise SeisbatchError(f"There is no Earth model {model}", _REMEDY)
    return path


@cache
def tau_model(model: str) -> Any:
    """Return ObsPy's `TauModel` for a name, or for a .nd, .tvel or .npz file."""
    from obspy.taup.tau_model import TauModel  # slow to import, and many commands never need it

    path = _path(model)
    try:
        return (
            TauModel.deserialize(path) if path.suffix.lower() == ".npz" else _build_tau_model(path)
        )
    except SeisbatchError:
        raise
    except Exception as error:  # TauP raises many types
        cause = f"{path} is not a velocity model that TauP can use ({one_line(error)[:120]})"
        raise SeisbatchError(cause, _REMEDY) from error


def _build_tau_model(path: Path) -> Any:
    from obspy.taup.taup_create import TauPCreate

    text = read_text(path)
    if not text.strip():
        raise ValueError("it is empty")
    with TemporaryDirectory() as folder:  # TauP reads only plain text, under a lower-case suffix
        plain_copy = Path(folder) / f"model{path.suffix.lower()}"
        plain_copy.write_bytes(text.encode("ascii", "replace"))
        creator = TauPCreate(str(plain_copy), None)
        velocities = creator.load_velocity_model()
    if abs(velocities.radius_of_planet - RADIUS_KM) > 10:
        raise ValueError(f"it ends at {velocities.radius_of_planet:g} km, not at the centre")
    for column, low, high in (("p_velocity", 1, 20), ("s_velocity", 0, 12), ("density", 1, 20)):
        values = [velocities.layers[f"{edge}_{column}"] for edge in ("top", "bot")]
        if not low <= np.min(values) <= np.max(values) <= high:
            raise ValueError(f"a {column.replace('_', ' ')} is outside {low} to {high}")
    if not velocities.layers["top_s_velocity"][0]:
        raise ValueError("it has an ocean")
    return creator.create_tau_model(velocities)


def velocities(model: str) -> Any:
    """Return TauP's `VelocityModel` for a name or a file."""
    return tau_model(model).s_mod.v_mod


def quality(model: str, wave: Wave, depth_km: np.ndarray) -> np.ndarray:
    """Return the quality factor Q of P or S at each depth.

    It comes from the model's .nd file, or from PREM if the model has no Q, as iasp91 and ak135 have
    none. Where the file has 0, it is infinite.
    """
    path = _path(model)
    rows = _rows_with_quality(path if path.suffix.lower() == ".nd" else path.with_suffix(".nd"))
    if not len(rows):
        rows = _rows_with_quality(_obspy_data_path("prem.nd"))
    q = np.interp(depth_km, rows[:, 0], rows[:, 4 if wave == "P" else 5])
    return np.where(q > 0, q, np.inf)


def _rows_with_quality(path: Path) -> np.ndarray:
    """Return a .nd file's rows of depth, Vp, Vs, density, Qp and Qs. There may be none."""
    lines = read_text(path).splitlines() if path.is_file() else []
    rows = (line.partition("#")[0].split() for line in lines)
    return np.array([row[:6] for row in rows if len(row) >= 6], float)
