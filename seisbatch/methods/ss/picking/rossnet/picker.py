"""From RossNet's predictions along a trace to picks with a time, an error and a quality."""

from collections.abc import Sequence

import numpy as np
import torch

from seisbatch.dsp import peaks
from seisbatch.errors import SeisbatchError
from seisbatch.methods.ss.picking.candidates import (
    CANDIDATE,
    Picked,
    PickerInput,
    best_ss,
    candidates,
)
from seisbatch.methods.ss.picking.rossnet.network import WINDOW, WINDOW_S, RossNet
from seisbatch.methods.ss.picking.rossnet.scan import BatchedScan, FastScan
from seisbatch.methods.ss.prepare import RATE_HZ
from seisbatch.methods.ss.settings import Scan
from seisbatch.networks.layers import load_network
from seisbatch.networks.weights import Model

#: Clusters closer than this are one arrival whose predictions split, and the larger stands.
_SAME_ARRIVAL_S = 1.0
_AGREEMENT_S = 1e-3


def cluster(times_s: np.ndarray, eps_s: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mean, standard deviation and size of DBSCAN's clusters with min_samples 2.

    In one dimension these are the runs of the sorted values with no gap above `eps_s`.

    >>> [v.round(3).tolist() for v in cluster(np.array([5.0, 1.0, 1.04, 3.0]), 0.05)]
    [[1.02], [0.02], [2]]
    """
    times = np.sort(times_s[np.isfinite(times_s)])
    run = np.cumsum(np.diff(times, prepend=times[:1]) > eps_s)
    size = np.bincount(run)
    mean = np.bincount(run, times) / size
    spread = np.sqrt(np.bincount(run, (times - mean[run]) ** 2) / size)
    return mean[size > 1], spread[size > 1], size[size > 1]


@torch.inference_mode()
def check_scan(model: Model, device: torch.device) -> str:
    """Compare the scan on `device` with every window through the plain network on the CPU."""
    noise = np.random.default_rng(0).normal(size=800)
    trace = torch.tensor(np.convolve(noise, np.hanning(150), "valid"), dtype=torch.float32)[None]
    reference = BatchedScan(load_network(RossNet, model))(trace)
    found = RossNetPicker(model, device, Scan()).scan(trace.to(device)).cpu()
    difference = float((found - reference).abs().max())
    if not difference <= _AGREEMENT_S:
        raise SeisbatchError(
            f"RossNet's scan on {device} is {difference:.2g} s from the reference",
            "Set compute.device=cpu or scan.path=batched, and report this.",
        )
    return f"RossNet's fast scan on {device} is within {difference:.0e} s of the reference"


class RossNetPicker:
    """Scans both signs around SS, then the precursors in the sign that won."""

    def __init__(self, model: Model, device: torch.device, settings: Scan) -> None:
        network = load_network(RossNet, model)
        fast = network.homogeneous and settings.path == "fast"
        windows_at_once = 128 if device.type == "cpu" else 4096
        self.scan = (FastScan(network) if fast else BatchedScan(network, windows_at_once)).to(
            device
        )
        self.device, self.settings = device, settings

    def __call__(self, waves: Sequence[PickerInput]) -> list[Picked]:
        if sought := [wave.sought_s for wave in waves if wave.sought_s]:
            decoys = self._search(waves, [1] * len(waves), sought, by_height=False)
            return [Picked(found[:0], 1, found) for found in decoys]
        spans = [wave.search_s for wave in waves]
        both = self._search([*waves, *waves], [1] * len(waves) + [-1] * len(waves), spans * 2)
        chosen = [best_ss(both[i], both[len(waves) + i], wave) for i, wave in enumerate(waves)]
        low, high = self.settings.precursors_s
        origins = [ss["time_s"][0] if len(ss) else 0 for ss, _ in chosen]
        spans = [
            (origin + (high if wave.is_decoy else low), origin + high)
            for origin, wave in zip(origins, waves, strict=True)
        ]
        precursors = self._search(waves, [sign for _, sign in chosen], spans, by_height=False)
        return [Picked(*pair, found) for pair, found in zip(chosen, precursors, strict=True)]

    def _search(
        self,
        waves: Sequence[PickerInput],
        signs: Sequence[int],
        spans_s: Sequence[tuple[float, float]],
        *,
        by_height: bool = True,
    ) -> list[np.ndarray]:
        """Candidates from every window that holds part of each span."""
        cuts = [
            wave.span(low - WINDOW_S, high + WINDOW_S)
            for wave, (low, high) in zip(waves, spans_s, strict=True)
        ]
        pieces = [
            PickerInput(sign * wave.samples[cut], float(wave.time_s(cut.start)), wave.search_s)
            for wave, sign, cut in zip(waves, signs, cuts, strict=True)
        ]
        predictions = self._predict([piece.samples for piece in pieces])
        return [
            self._candidates(piece, times, by_height)
            for piece, times in zip(pieces, predictions, strict=True)
        ]

    @torch.inference_mode()
    def _predict(self, traces: list[np.ndarray]) -> list[np.ndarray]:
        padded = np.zeros((len(traces), max(WINDOW, *map(len, traces))), np.float32)
        for row, trace in zip(padded, traces, strict=True):
            row[: len(trace)] = trace
        batch = torch.from_numpy(padded).to(self.device)
        if batch.is_cpu:
            # One trace fills a core's cache, and its result then owes nothing to its neighbours.
            lengths = [max(len(trace), WINDOW) for trace in traces]
            rows = [self.scan(row[None, :n])[0] for row, n in zip(batch, lengths, strict=True)]
        else:
            rows = list(self.scan(batch).cpu())
        return [
            row[: max(len(trace) - WINDOW + 1, 0)].numpy()
            for row, trace in zip(rows, traces, strict=True)
        ]

    def _candidates(
        self, wave: PickerInput, predictions: np.ndarray, by_height: bool
    ) -> np.ndarray:
        times = wave.time_s(np.arange(len(predictions))) + predictions
        time_s, error_s, size = cluster(times, self.settings.cluster_eps_s)
        if not len(size):
            return np.empty(0, CANDIDATE)
        positions = (time_s - wave.start_s) * RATE_HZ
        aligned = peaks.nearest_peak(wave.samples, positions, self.settings.align_s * RATE_HZ)
        time_s = np.where(np.isnan(aligned), time_s, wave.time_s(aligned))
        quality = size / WINDOW
        # The trough beside SS is as well formed as its peak; only the height tells them apart.
        score = quality * wave.height(time_s) if by_height else quality
        found = candidates(time_s=time_s, error_s=error_s, quality=quality, score=score)
        close = np.abs(found["time_s"] - found["time_s"][:, None]) < _SAME_ARRIVAL_S
        return found[~np.tril(close, -1).any(axis=1)]
