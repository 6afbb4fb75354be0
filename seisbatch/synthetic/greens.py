"""Full waveforms of a double couple in flat layers, computed by PyGRT and kept in a folder.

PyGRT (`pygrt-kit`, by Zhu Dengda) integrates over wavenumber, so its waveforms hold every
reflection, conversion, head wave and depth phase. Only simulations need it.
"""

import io
import math
from collections.abc import Sequence
from contextlib import redirect_stdout, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from seisbatch.earth.layered import Layers
from seisbatch.errors import SeisbatchError, one_line
from seisbatch.storage.files import atomic, digest

RATE_HZ = 18.0
#: The waveforms last until at least this long after the direct P.
_AFTER_P_S = 14.0
#: These are the vertical motions of a 45° dip slip, a vertical dip slip and a strike slip.
_FAULTS = ("DDZ", "DSZ", "SSZ")
#: Raise this number whenever a change alters the waveforms. Stored ones are then made anew.
_VERSION = 1


def greens_functions(
    layers: Layers, depth_km: float, distances_km: Sequence[float], folder: Path
) -> np.ndarray:
    """Return the vertical ground velocity at the surface, for a step in the moment of three faults.

    Args:
        layers: The P velocities. The last layer has no bottom.
        depth_km: The depth of the source.
        distances_km: Epicentral distances, in ascending order.
        folder: The result is stored here, and read from here if it has been computed before.

    Returns:
        Samples at `RATE_HZ` from the origin time on, as (distance, fault, time). Weight the faults
        by `fault_weights` to get those of any double couple.
    """
    inputs = layers.tops_km, layers.vp_km_s, [depth_km], distances_km
    path = folder / f"{digest(_VERSION, [list(map(float, values)) for values in inputs])}.npy"
    with suppress(OSError, ValueError, EOFError):
        return np.load(path)
    samples = _compute(layers, depth_km, distances_km)
    with atomic(path) as stream:
        np.save(stream, samples)
    return samples


def fault_weights(azimuth_deg: float, dip_deg: float, rake_deg: float) -> np.ndarray:
    """Return how much each of the three faults radiates, at this azimuth from the strike.

    >>> fault_weights(45, 90, 0).round(6).tolist()
    [0.0, 0.0, 1.0]
    """
    azimuth, dip, rake = np.radians([azimuth_deg, dip_deg, rake_deg])
    thrust = 0.5 * np.sin(2 * dip) * np.sin(rake)
    return np.array(
        [
            thrust,
            np.cos(dip) * np.cos(rake) * np.cos(azimuth)
            - np.cos(2 * dip) * np.sin(rake) * np.sin(azimuth),
            thrust * np.cos(2 * azimuth) + np.sin(dip) * np.cos(rake) * np.sin(2 * azimuth),
        ]
    )


def _model_table(layers: Layers) -> np.ndarray:
    """Return each layer's thickness, Vp, Vs, density, Qp and Qs. Slow layers are soft and lossy."""
    vp = np.array(layers.vp_km_s)
    vs = vp / np.interp(vp, (2, 4, 5), (2.4, 1.85, 1.73))
    density = 1.74 * vp**0.25  # Gardner's rule
    qp = np.interp(vp, (2, 4.5, 5.5, 6.3), (60, 150, 400, 700))
    return np.column_stack([[*np.diff(layers.tops_km), 0], vp, vs, density, qp, qp / 2])


def _compute(layers: Layers, depth_km: float, distances_km: Sequence[float]) -> np.ndarray:
    from obspy.io.sac import SACTrace  # slow to import, and stored waveforms do not need it

    try:
        from pygrt import PyModel1D
    except ImportError as error:
        raise SeisbatchError(
            "Full waveforms need pygrt-kit, which is not installed",
            "Run `pip install 'seisbatch[waveforms]'`, or unset simulate.full_waveforms.",
        ) from error

    table = _model_table(layers)
    farthest_km = max(distances_km)
    duration_s = float(layers.direct_s(farthest_km, depth_km, layers.moho_km)) + _AFTER_P_S
    source_vs = table[np.searchsorted(layers.tops_km, depth_km) - 1, 2]
    with TemporaryDirectory() as scratch, redirect_stdout(io.StringIO()):
        model_file, output = Path(scratch, "model"), Path(scratch, "output")
        np.savetxt(model_file, table, "%.4f")
        try:
            PyModel1D(grn=output, modelpath=model_file).greenfn(
                depsrc=depth_km,
                deprcv=0.0,
                dists=list(distances_km),
                nt=2 * math.ceil(duration_s * RATE_HZ / 2),
                dt=1 / RATE_HZ,
                zeta=1.2,
                # Waves that are slower than S at the source are hardly excited, and come late.
                use_kmax_ref=True,
                k0=6,
                ampk=1,
                vmin_ref=0.88 * source_vs,
                converg_method="NONE",
                # The sum over wavenumbers repeats the source this far away, from where no wave
                # arrives in time.
                Length=1 + max(layers.vp_km_s) * duration_s / farthest_km,
                gf_source=["DC"],
                nthreads=1,
                print_log=False,
            )
        except (RuntimeError, OSError) as error:
            raise SeisbatchError(
                f"PyGRT cannot compute the crust {layers} ({one_line(error)[:200]})",
                "Check crust.tops_km and crust.vp_km_s.",
            ) from error
        by_distance = sorted(
            (path for path in output.iterdir() if path.is_dir()),
            key=lambda path: float(path.name.rpartition("_")[2]),
        )
        return np.array(
            [
                [SACTrace.read(str(path / f"{fault}.sac")).data for fault in _FAULTS]
                for path in by_distance
            ],
            np.float32,
        )
