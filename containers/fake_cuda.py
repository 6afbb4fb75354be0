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
    """Set the gradients of a loss, by calling PyTorch's own derivatives in reverse order.

    It stands in for `Tensor.backward`, whose engine would ask the CUDA driver for a stream.
    """
    inputs_of: dict[Any, list[Any]] = {}
    to_visit = [loss.grad_fn]
    while to_visit:
        node = to_visit.pop()
        if node and node not in inputs_of:
            inputs_of[node] = [input_node for input_node, _ in node.next_functions if input_node]
            to_visit += inputs_of[node]

    # For each node of the graph, this holds the gradient of each of its outputs.
    gradients: dict[Any, dict[int, torch.Tensor]] = {node: {} for node in inputs_of}
    gradients[loss.grad_fn][0] = torch.ones_like(loss)
    for node in reversed(list(TopologicalSorter(inputs_of).static_order())):
        if hasattr(node, "variable"):  # a leaf, such as a weight
            node.variable.grad = gradients[node][0]
            continue
        slots = range(len(node._input_metadata))
        input_gradients = node(*(gradients[node].get(slot) for slot in slots))
        if not isinstance(input_gradients, tuple):
            input_gradients = (input_gradients,)
        for (input_node, slot), gradient in zip(node.next_functions, input_gradients, strict=True):
            if input_node and gradient is not None:
                expected = input_node._input_metadata[slot]
                gradient = gradient.sum_to_size(expected.shape).to(expected.dtype)
                gradients[input_node][slot] = gradient + gradients[input_node].get(slot, 0)


def on_fake_cuda() -> list[str]:
    """Run a training step of each network, and return a line for each that passes.

    Each runs in 32 bits and in both kinds of 16, with the optimiser of real training.
    """
    from torch._subclasses.fake_tensor import FakeTensorMode

    device = torch.device("cuda", 0)
    lines = []
    for name, (job, learner) in networks().items():
        batch = batch_of(job, learner, RECORDS)
        settings = job.settings.train.model_copy(update={"mixed_precision": False})
        for half_dtype in (None, torch.bfloat16, torch.float16):
            with (
                FakeTensorMode(allow_non_fake_inputs=True),
                mock.patch.object(torch.Tensor, "backward", backward),
            ):
                with device:
                    network = learner.network(learner.architecture)
                trainer = Trainer(learner, network, settings, device, 1)
                # `torch.autocast` turns itself off where there is no GPU.
                torch.set_autocast_dtype("cuda", half_dtype or torch.float16)
                torch.set_autocast_enabled("cuda", bool(half_dtype))
                loss = trainer.step(batch, RECORDS, 1e-4)
                product = torch.ones(1, 1, device=device) @ torch.ones(1, 1, device=device)
                torch.set_autocast_enabled("cuda", False)
                if product.dtype != (half_dtype or torch.float32):
                    raise RuntimeError(f"{name} was not run in {half_dtype}")
                moments = [state["exp_avg"] for state in trainer.optimiser.state.values()]
                devices_used = {tensor.device for tensor in (loss, *moments)}
                if devices_used != {device} or len(moments) != len(list(network.parameters())):
                    raise RuntimeError(f"{name} leaves tensors on the CPU, or weights untrained")
        lines.append(f"{name}: forward, backward and optimiser step ran on fake CUDA tensors")
    return lines


if __name__ == "__main__":
    print(*on_fake_cuda(), sep="\n")
