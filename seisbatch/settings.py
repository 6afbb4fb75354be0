"""Job settings that every method shares. A method adds its own to these."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field


def _ascending(pair: tuple[float, float]) -> tuple[float, float]:
    if not pair[0] < pair[1]:
        raise ValueError("the first value must be below the second")
    return pair


def _positive(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] <= 0:
        raise ValueError("both values must be above zero")
    return pair


Range = Annotated[tuple[float, float], AfterValidator(_ascending)]
PositiveRange = Annotated[Range, AfterValidator(_positive)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Positive = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(ge=1)]
Seed = Annotated[int, Field(ge=0)]


class Section(BaseModel):
    """A group of keys. Unknown keys are refused; each key's docstring is its documentation."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


class Compute(Section):
    device: Literal["auto", "cpu", "cuda"] = "auto"
    """Where networks run. `auto` takes a GPU if there is one."""
    threads: Count | None = None
    """Threads per rank. Unset: `OMP_NUM_THREADS`, or else the rank's share of the CPUs."""
    batch_size: Count = 32
    """Records scanned at once. Halved whenever the device runs out of memory."""


class Train(Section):
    seed: Seed = 0
    """Seed of the split, the examples and the first initialisation."""
    seeds: Count = 5
    """Initialisations to train. The weights with the lowest held-out loss are kept."""
    epochs: Count = 40
    """Passes over the examples, for each seed."""
    batch_size: Count = 128
    """Examples per step, over all ranks together."""
    learning_rate: Positive = 1e-3
    """Adam's step size."""
    schedule: Literal["constant", "cosine"] = "cosine"
    """`cosine` warms the step size up, then lowers it to zero by the last epoch."""
    held_out: float = Field(default=0.1, gt=0, lt=1)
    """Share of the events kept out of training."""
    patience: Count | None = 10
    """Stop a seed after this many epochs without a lower held-out loss. Unset: never."""
    mixed_precision: bool = True
    """On GPUs, compute in 16 bits."""
    store_half: bool = False
    """Store the weight matrices in 16 bits, which halves the file."""
    sizes: tuple[Count, ...] = ()
    """Also train on so many examples each, for the curve of accuracy against training size."""
    checkpoint_s: Positive = 600
    """Seconds between checkpoints within an epoch. Each epoch also ends with one."""


class Simulate(Section):
    seed: Seed = 0
    """The same seed and settings give the same archive."""
    records_per_event: Count = 32
    """Stations that record each event."""


class Settings(Section):
    """A whole job. Results are keyed by the parts of it that can change them."""

    method: str
    """The method: a folder under `seisbatch/methods`."""
    compute: Compute = Compute()
    prepare: Section = Section()
    scan: Section = Section()
    train: Train = Train()
    simulate: Simulate = Simulate()

    def prepare_key(self) -> Any:
        return [self.method, self.prepare.model_dump(mode="json")]

    def scan_key(self) -> Any:
        return self.scan.model_dump(mode="json")
