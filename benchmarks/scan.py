"""Time the SS pickers on one core, against RossNet in plain batched PyTorch."""

from functools import partial

import numpy as np
import torch

from benchmarks import timing
from seisbatch.engine.scanning.prepare import prepare_records
from seisbatch.methods.ss.picking.rossnet.network import WINDOW, RossNet
from seisbatch.methods.ss.picking.rossnet.scan import BatchedScan, FastScan
from seisbatch.networks.layers import load_network
from tests import harness

_WINDOWS = 3001
_BATCHED = "batches of 128"


@torch.inference_mode()
def rossnet() -> None:
    """Print the times of RossNet's scans of one trace, and how far their results differ."""
    model = harness.job("ss", "picker=rossnet").model
    assert model is not None
    network = load_network(RossNet, model)
    noise = np.random.default_rng(0).normal(size=_WINDOWS + WINDOW + 148)
    trace = torch.tensor(np.convolve(noise, np.hanning(150), "valid"), dtype=torch.float32)[None]
    fast, batched, single = FastScan(network), BatchedScan(network), BatchedScan(network, 1)
    products = []
    for layer in (fast.second, fast.third, fast.dense):
        blocks = -(-_WINDOWS // (layer.size - layer.taps + 1))
        products.append(
            (torch.rand(len(layer.weights), blocks, layer.weights.shape[1]), layer.weights)
        )
    products.append((torch.rand(_WINDOWS, 512), network.hidden.weight.T))
    seconds = timing.best_times(
        {
            "window by window": lambda: single(trace),
            _BATCHED: lambda: batched(trace),
            "fast scan": lambda: fast(trace),
            "its products with the weights alone": lambda: [
                left @ right for left, right in products
            ],
        }
    )
    timing.show(f"RossNet on {_WINDOWS:,} windows", seconds, _BATCHED)
    print(f"  largest difference: {float((fast(trace) - batched(trace)).abs().max()):.1e} s")


def pickers(device: torch.device) -> None:
    """Print the time that each picker takes for a prepared record."""
    jobs = {
        "RossNet, batched": harness.job("ss", "picker=rossnet", "scan.path=batched"),
        "RossNet, fast scan": harness.job("ss", "picker=rossnet"),
        "xcorr": harness.job("ss", "picker=xcorr"),
        "dense": harness.job("ss", "picker=dense"),
    }
    records = jobs["dense"].method.simulate(32, np.random.default_rng(0))
    windows = prepare_records(jobs["dense"], records, "").windows
    seconds = {}
    for name, job in jobs.items():
        detect = job.method.detector(job.model, device)
        batch = windows[: 2 if "batch" in name else 32]  # the batched RossNet is slow
        seconds[name] = timing.best_times({name: partial(detect, batch)})[name] / len(batch)
    timing.show("A prepared record to its picks, both polarities", seconds, "RossNet, batched")


if __name__ == "__main__":
    core = harness.one_core()
    rossnet()
    pickers(core)
