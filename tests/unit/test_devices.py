"""What can be tested of the GPU path without a GPU."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from containers import fake_cuda
from seisbatch.dsp import transforms
from seisbatch.engine.checks import rehearsal
from seisbatch.engine.parallel.devices import choose_device
from seisbatch.engine.parallel.launch import loopback_name
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.scanning.batches import Batcher
from seisbatch.engine.scanning.prepare import prepare_records
from seisbatch.engine.training import checkpoint, train
from seisbatch.engine.training.optimiser import Trainer, for_device
from seisbatch.errors import SeisbatchError
from seisbatch.jobfile.keys import Compute, Train
from seisbatch.methods.protocol import Windows
from seisbatch.methods.ss.picking.dense.picker import DensePicker
from seisbatch.methods.ss.picking.rossnet.picker import RossNetPicker
from seisbatch.methods.ss.settings import Scan
from tests import harness

META = torch.device("meta")


@pytest.mark.parametrize(
    "name", ["ss picker=dense", "ss picker=rossnet", "onset", "pmp", "surface-qc"]
)
def test_a_training_step_stays_on_the_device(name):
    """The meta device refuses any tensor that was left on the CPU."""
    job = harness.job(*name.split())
    windows = prepare_records(job, job.method.simulate(6, np.random.default_rng(0)), "").windows
    learner = job.method.learner
    trainer = Trainer(learner, learner.network(learner.architecture), job.settings.train, META, 1)
    assert trainer.step(learner.examples(windows, None), 6, 1e-3).device == META


def test_scans_stay_on_the_device():
    def model(*name):
        return harness.job(*name).model

    def detector(name):
        return harness.job(name).method.detector(model(name), META)

    def zeros(*shape):
        return np.zeros(shape, "f4")

    outputs = [
        RossNetPicker(model("ss", "picker=rossnet"), META, Scan()).scan(
            torch.zeros(2, 900, device=META)
        ),
        DensePicker(model("ss", "picker=dense"), META, (-400, 100)).predict(
            zeros(2, 10, 502), zeros(2, 48)
        ),
        *detector("pcp").predict(zeros(2, 2000)),
        *detector("pmp").predict(zeros(2, 297)),
        detector("surface-qc").logits(zeros(2, 302)),
    ]
    assert {output.device for output in outputs} == {META}


def fitting(limit):
    """Return a batcher that runs out of memory on more than `limit` windows."""

    def function(batch):
        if len(batch) > limit:
            raise torch.OutOfMemoryError
        return batch.samples

    return Batcher(function, 32)


def test_batches_halve_until_they_fit():
    windows = Windows({"record_id": np.arange(50)}, np.arange(50))
    batcher = fitting(5)
    assert np.concatenate([samples for _, samples in batcher(windows)]).tolist() == list(range(50))
    assert batcher.size == 4
    with pytest.raises(SeisbatchError, match="Record 0 alone does not fit"):
        list(fitting(0)(windows))


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
@pytest.mark.parametrize("variable", ["SLURM_JOB_GPUS", "SLURM_STEP_GPUS", "SLURM_GPUS_ON_NODE"])
def test_gpus_that_are_paid_for_are_never_left_idle(monkeypatch, variable):
    assert choose_device(Compute(), World()).type == "cpu"
    monkeypatch.setenv(variable, "1")
    with pytest.raises(SeisbatchError, match="SLURM gave this job GPUs"):
        choose_device(Compute(), World())


def test_mixed_precision_leaves_rossnets_times_in_32_bits():
    learner = harness.job("ss", "picker=rossnet").method.learner
    network = learner.network(learner.architecture).eval()
    with torch.autocast("cpu", torch.bfloat16):
        assert network(torch.randn(2, 400)).dtype == torch.float32


def test_loopback_as_macos_names_it(monkeypatch):
    monkeypatch.setattr("socket.if_nameindex", lambda: [(1, "gif0"), (2, "lo0"), (3, "en0")])
    assert loopback_name() == "lo0"


def test_a_batch_is_filtered_on_the_device():
    raw = torch.zeros(4, 64, device=META)
    gains = torch.zeros(2, 2, 9, dtype=torch.cfloat, device=META)
    lags_s, frequency_hz = (torch.zeros(n, dtype=torch.double, device=META) for n in (4, 9))
    assert transforms.filtered(raw, gains, lags_s, frequency_hz, cycle=32).device == META


def test_the_backward_pass_for_fake_tensors_is_pytorchs():
    network = torch.nn.Sequential(torch.nn.Conv1d(2, 3, 3), torch.nn.ReLU(), torch.nn.Linear(6, 1))
    inputs = torch.randn(4, 2, 8)
    gradients = []
    for backward in (torch.Tensor.backward, fake_cuda.backward):
        network.zero_grad()
        backward((network(inputs) * network(inputs).mean()).sum())
        gradients.append([parameter.grad for parameter in network.parameters()])
    torch.testing.assert_close(*gradients)


class Operators(TorchDispatchMode):
    """While it is entered, this collects the names of the operators that reach the kernels."""

    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        name = operator.name().split("::")[1].split(".")[0].rstrip("_")
        if name != "bmm" or args[0].shape[2] == 1:  # only an outer product is overridden
            self.names.add(name)
        return operator(*args, **kwargs or {})


def compiled_on_first_use():
    """Return the operators that this PyTorch overrides with kernels that it compiles as it runs.

    A build for CPUs registers none, so they are read from its source, and from its folders' names.
    """
    folder = Path(torch.__file__).parent / "_native" / "ops"
    if not folder.is_dir():
        pytest.skip("this PyTorch overrides no operators")
    names = {path.name for path in folder.iterdir() if path.is_dir()}
    for path in folder.rglob("*.py"):
        names.update(re.findall(r'register_op_override\(\s*"\w+",\s*"(\w+)', path.read_text()))
    return names


def test_the_list_of_operators_sees_a_gradient_that_would_be_compiled():
    weights = torch.ones(2, 3, 4, requires_grad=True)
    with Operators() as used:
        (torch.ones(2, 1, 3) @ weights).gather(2, torch.zeros(2, 1, 1).long()).sum().backward()
    assert used.names & compiled_on_first_use() == {"bmm", "scatter_add"}


def test_no_network_needs_a_compiler():
    cpu = torch.device("cpu")
    for name, (job, learner) in rehearsal.networks().items():
        batch = rehearsal.batch_of(job, learner, 4)
        trainer = Trainer(
            learner, learner.network(learner.architecture), job.settings.train, cpu, 1
        )
        records = job.method.simulate(4, np.random.default_rng(0))
        detector = job.method.detector(job.model, cpu)
        with Operators() as used:
            trainer.step(batch, 4, 1e-3)
            detector(prepare_records(job, records, "").windows)
        assert len(used.names) > 10
        assert not used.names & compiled_on_first_use(), name


def test_a_training_resumes_at_its_pace_on_any_number_of_gpus(tmp_path):
    asked, path = Train(), tmp_path / "checkpoint"
    on_eight, on_four = (for_device(asked, torch.device("cuda"), count) for count in (8, 4))
    state = train._resumed(path, asked, on_eight, repr)
    state.step = 5
    state.save(path)
    for settings in (on_four, asked):
        again = train._resumed(path, asked, settings, repr)
        assert (again.step, again.pace["batch_size"]) == (5, 512)
    assert not train._resumed(path, Train(epochs=3), Train(epochs=3), repr).step

    checkpoint.Checkpoint(key=repr(on_four), step=7).save(path)  # as release 0.2.0 wrote it
    assert train._resumed(path, asked, on_four, repr).step == 7


def test_filtering_halves_its_batch_when_memory_runs_out(monkeypatch):
    job = harness.job("pcp")
    records = job.method.simulate(12, np.random.default_rng(0))
    expected = prepare_records(job, records, "").windows.samples
    filtered, sizes = transforms.filtered, []

    def on_a_small_card(raw, *others, cycle):
        sizes.append(len(raw))
        if len(raw) > 2:
            raise torch.OutOfMemoryError
        return filtered(raw, *others, cycle=cycle)

    monkeypatch.setattr(transforms, "filtered", on_a_small_card)
    assert prepare_records(job, records, "").windows.samples == pytest.approx(expected, abs=1e-4)
    assert max(sizes) > 2 >= min(sizes)
