"""Turn RossNet's predictions along a trace into picks with a time, an error and a quality."""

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

#: Clusters closer than this are one arrival whose predictions split. Only the best is kept.
_SAME_ARRIVAL_S = 1.0
#: The fast scan must agree with the plain network this well.
_AGREEMENT_S = 1e-3


def cluster(times_s: np.ndarray, eps_s: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean, standard deviation and size of DBSCAN's clusters with min_samples 2.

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
    scanned = RossNetPicker(model, device, Scan()).scan(trace.to(device)).cpu()
    difference = float((scanned - reference).abs().max())
    if not difference <= _AGREEMENT_S:
        raise SeisbatchError(
            f"RossNet's scan on {device} is {difference:.2g} s from the reference",
            "Set compute.device=cpu or scan.path=batched, and report this.",
        )
    return f"RossNet's fast scan on {device} is within {difference:.0e} s of the reference"


class RossNetPicker:
    """The paper's picker. It scans both signs for SS, then the better sign for the precursors."""

    def __init__(self, model: Model, device: torch.device, settings: Scan) -> None:
        network = load_network(RossNet, model)
        fast = network.homogeneous and settings.path == "fast"
        windows_at_once = 128 if device.type == "cpu" else 4096
        scan = FastScan(network) if fast else BatchedScan(network, windows_at_once)
        self.scan = scan.to(device)
        self.device, self.settings = device, settings

    def __call__(self, traces: Sequence[PickerInput]) -> list[Picked]:
        sought = [trace.sought_s for trace in traces if trace.sought_s]
        if sought:  # these are decoys of a precursor, whose SS is known and upright
            decoys = self._search(traces, [1] * len(traces), sought, by_height=False)
            return [Picked(decoy[:0], 1, decoy) for decoy in decoys]
        spans = [trace.search_s for trace in traces]
        both = self._search([*traces, *traces], [1] * len(traces) + [-1] * len(traces), spans * 2)
        ss_and_signs = [
            best_ss(both[i], both[len(traces) + i], trace) for i, trace in enumerate(traces)
        ]
        low, high = self.settings.precursors_s
        origins = [ss["time_s"][0] if len(ss) else 0 for ss, _ in ss_and_signs]
        spans = [
            (origin + (high if trace.is_decoy else low), origin + high)
            for origin, trace in zip(origins, traces, strict=True)
        ]
        precursors = self._search(
            traces, [sign for _, sign in ss_and_signs], spans, by_height=False
        )
        return [
            Picked(*pair, precursors_of_trace)
            for pair, precursors_of_trace in zip(ss_and_signs, precursors, strict=True)
        ]

    def _search(
        self,
        traces: Sequence[PickerInput],
        signs: Sequence[int],
        spans_s: Sequence[tuple[float, float]],
        *,
        by_height: bool = True,
    ) -> list[np.ndarray]:
        """Return each trace's candidates, from every window that holds part of its span."""
        cuts = [
            trace.span(low - WINDOW_S, high + WINDOW_S)
            for trace, (low, high) in zip(traces, spans_s, strict=True)
        ]
        pieces = [
            PickerInput(sign * trace.samples[cut], float(trace.time_s(cut.start)), trace.search_s)
            for trace, sign, cut in zip(traces, signs, cuts, strict=True)
        ]
        predictions = self._predict([piece.samples for piece in pieces])
        return [
            self._candidates(piece, times, by_height)
            for piece, times in zip(pieces, predictions, strict=True)
        ]

    @torch.inference_mode()
    def _predict(self, traces: list[np.ndarray]) -> list[np.ndarray]:
        """Return for each trace the time that is predicted in the window from each sample."""
        padded = np.zeros((len(traces), max(WINDOW, *map(len, traces))), np.float32)
        for row, trace in zip(padded, traces, strict=True):
            row[: len(trace)] = trace
        batch = torch.from_numpy(padded).to(self.device)
        if batch.is_cpu:
            # One trace fills a core's cache, and its result then owes nothing to its neighbours.
            lengths = [max(len(trace), WINDOW) for trace in traces]
            rows = [
                self.scan(row[None, :length])[0] for row, length in zip(batch, lengths, strict=True)
            ]
        else:
            rows = list(self.scan(batch).cpu())
        return [
            row[: max(len(trace) - WINDOW + 1, 0)].numpy()
            for row, trace in zip(rows, traces, strict=True)
        ]

    def _candidates(
        self, trace: PickerInput, predictions: np.ndarray, by_height: bool
    ) -> np.ndarray:
        """Cluster the predictions into candidates. A quality is the share of windows that agree."""
        times = trace.time_s(np.arange(len(predictions))) + predictions
        time_s, error_s, size = cluster(times, self.settings.cluster_eps_s)
        if not len(size):
            return np.empty(0, CANDIDATE)
        positions = (time_s - trace.start_s) * RATE_HZ
        aligned = peaks.nearest_peak(trace.samples, positions, self.settings.align_s * RATE_HZ)
        time_s = np.where(np.isnan(aligned), time_s, trace.time_s(aligned))
        quality = size / WINDOW
        # The trough beside SS is as well formed as its peak; only the height tells them apart.
        score = quality * trace.height(time_s) if by_height else quality
        clusters = candidates(time_s=time_s, error_s=error_s, quality=quality, score=score)
        close = np.abs(clusters["time_s"] - clusters["time_s"][:, None]) < _SAME_ARRIVAL_S
        return clusters[~np.tril(close, -1).any(axis=1)]
