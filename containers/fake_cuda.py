"""Run a training step of every network without a GPU. The CUDA image does so when it is built.

Fake CUDA tensors have a device and a shape but no values, and refuse to meet one on the CPU. They
need a CUDA build of PyTorch.
"""

from graphlib import TopologicalSorter
from typing import Any
from unittest import mock

import torch

from seisbatch.engine.checks.rehearsal import RECORDS, batch_of, networks
from seisbatch.engine.training.optimiser import Trainer


@torch.no_grad()
def backward(loss: torch.Tensor) -> None:
    """PyTorch's own derivatives, called in order. Its engine would ask the driver for a stream."""
    earlier: dict[Any, list[Any]] = {}
    waiting = [loss.grad_fn]
    while waiting:
        if (node := waiting.pop()) and node not in earlier:
            earlier[node] = [own for own, _ in node.next_functions if own]
            waiting += earlier[node]
    gradients: dict[Any, dict[int, torch.Tensor]] = {node: {} for node in earlier}
    gradients[loss.grad_fn][0] = torch.ones_like(loss)
    for node in reversed(list(TopologicalSorter(earlier).static_order())):
        if hasattr(node, "variable"):
            node.variable.grad = gradients[node][0]
            continue
        found = node(*(gradients[node].get(i) for i in range(len(node._input_metadata))))
        found = found if isinstance(found, tuple) else (found,)
        for (before, slot), own in zip(node.next_functions, found, strict=True):
            if before and own is not None:
                wanted = before._input_metadata[slot]
                own = own.sum_to_size(wanted.shape).to(wanted.dtype)
                gradients[before][slot] = own + gradients[before].get(slot, 0)


def on_fake_cuda() -> list[str]:
    """In 32 bits and in both kinds of 16, with the optimiser of real training."""
    from torch._subclasses.fake_tensor import FakeTensorMode

    lines, device = [], torch.device("cuda", 0)
    for name, (job, learner) in networks().items():
        batch = batch_of(job, learner, RECORDS)
        settings = job.settings.train.model_copy(update={"mixed_precision": False})
        for half in (None, torch.bfloat16, torch.float16):
            with (
                FakeTensorMode(allow_non_fake_inputs=True),
                mock.patch.object(torch.Tensor, "backward", backward),
            ):
                with device:
                    network = learner.network(learner.architecture)
                trainer = Trainer(learner, network, settings, device, 1)
                # `torch.autocast` turns itself off where there is no GPU.
                torch.set_autocast_dtype("cuda", half or torch.float16)
                torch.set_autocast_enabled("cuda", bool(half))
                loss = trainer.step(batch, RECORDS, 1e-4)
                product = torch.ones(1, 1, device=device) @ torch.ones(1, 1, device=device)
                torch.set_autocast_enabled("cuda", False)
                if product.dtype != (half or torch.float32):
                    raise RuntimeError(f"{name} was not run in {half}")
                moments = [own["exp_avg"] for own in trainer.optimiser.state.values()]
                if {own.device for own in (loss, *moments)} != {device} or len(moments) != len(
                    list(network.parameters())
                ):
                    raise RuntimeError(f"{name} leaves tensors on the CPU, or weights untrained")
        lines.append(f"{name}: forward, backward and optimiser step ran on fake CUDA tensors")
    return lines


if __name__ == "__main__":
    print(*on_fake_cuda(), sep="\n")
