"""Job settings that every method shares. A method adds its own to these."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator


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


class KeyGroup(BaseModel):
    """A group of keys. Unknown keys are refused; each key's docstring is its documentation."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


class Compute(KeyGroup):
    device: Literal["auto", "cpu", "cuda"] = "auto"
    """Where networks run. `auto` takes a GPU if there is one."""
    batched: bool = True
    """Filter a unit's records together, on the device. If false, one by one on the CPU."""
    threads: Count | None = None
    """Threads per rank. Unset: `OMP_NUM_THREADS`, or else the rank's share of the CPUs."""
    batch_size: Count = 32
    """Records scanned at once. Halved whenever the device runs out of memory."""


class Train(KeyGroup):
    seed: Seed = 0
    """Seed of the split, the examples and the first initialisation."""
    seeds: Count = 5
    """Initialisations to train. The weights with the lowest held-out loss are kept."""
    epochs: Count = 40
    """Passes over the examples, for each seed."""
    batch_size: Count = 128
    """Examples per step, over all ranks together."""
    least_per_gpu: Count = 64
    """On GPUs the batch grows until each rank has so many examples, and the rate by the root of
    that."""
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
    bfloat16_on_cpu: bool = False
    """Do so on CPUs too. That is quicker only where they have AMX or AVX-512 BF16."""
    store_half: bool = False
    """Store the weight matrices in 16 bits, which halves the file."""
    sizes: tuple[Count, ...] = ()
    """Also train on so many examples each, for the curve of accuracy against training size."""
    checkpoint_s: Positive = 600
    """Seconds between checkpoints within an epoch. Each epoch also ends with one."""


class Simulate(KeyGroup):
    seed: Seed = 0
    """The same seed and settings give the same archive."""
    records_per_event: Count = 32
    """Stations that record each event."""
    planted: Fraction = 0.5
    """With --background: the share of the records that get an arrival. The rest stay empty."""
    wavelet: Literal["simulated", "own", "both"] = "both"
    """With --background: plant simulated pulses, the record's own main phase where it has a clear
    one, or either at random."""
    stretch: float = Field(default=1, ge=1, le=3)
    """With --background: for variety in training, stretch or squeeze real noise and pulses in time
    by up to this factor."""
    real_share: float = Field(default=1, gt=0, le=1)
    """With --background: the share of the records that are built on it. The rest are simulated."""
    half: Literal["first", "second"] | None = None
    """With --background: use only this half of its events or, if they are few, of its stations."""


class Decoys(KeyGroup):
    count: int = Field(default=2, ge=0, le=8)
    """Each record is also searched in up to this many places where the phase cannot be, which
    shows how many picks are false. 0 turns that off."""


class Gather(KeyGroup):
    accept_by: Literal["auto", "q_value", "threshold"] = "auto"
    """`auto` accepts picks by their q-values, and those that pass the threshold if they outscore
    every decoy or have under 20 decoys. A job that sets `max_q_value` or a threshold is
    judged by that alone."""
    max_q_value: Fraction | None = None
    """Accept picks up to this q-value: 0.05 lets about one in twenty be false. If it is not set,
    the limit is 0.1."""

    #: The keys that set a threshold on a pick's score. A method that names none has no `auto`.
    thresholds: ClassVar[tuple[str, ...]] = ()

    @model_validator(mode="before")
    @classmethod
    def _as_the_job_asks(cls, values: Any) -> Any:
        if not isinstance(values, dict) or "accept_by" in values:
            return values
        if values.get("max_q_value") is not None:
            return values | {"accept_by": "q_value"}
        if values.keys() & {"max_q_value", *cls.thresholds} or not cls.thresholds:
            return values | {"accept_by": "threshold"}
        return values


Codes = Annotated[tuple[Annotated[str, Field(pattern=r"^[\w*?-]+$")], ...], Field(min_length=1)]


class Fetch(KeyGroup):
    """What is not set here follows from the job's `prepare` keys; see `Settings.fetch_settings`."""

    magnitude: Range = (5.5, 10)
    """Events of these magnitudes are fetched."""
    depth_km: Range = (-10, 800)
    """And of these depths. Unless it is set, those that `prepare` takes."""
    distance_deg: Range = (0, 180)
    """Stations at these distances are fetched. Unless it is set, those that `prepare` takes."""
    region: tuple[float, float, float, float] | None = None
    """Only events within [south, north, west, east]."""
    networks: Codes = ("*",)
    """Network codes, with * and ? as wildcards."""
    stations: Codes = ("*",)
    """Station codes, likewise."""
    channels: Codes = ("BH?", "HH?")
    """Each station gives the first of these kinds that it has."""
    start: tuple[str, float] = ("origin", -600)
    """A waveform begins so many seconds from `origin`, from a TauP phase, or from a speed such as
    2.5kmps. Unless it is set, it holds all that the job uses, decoys included."""
    end: tuple[str, float] = ("origin", 3600)
    """And it ends then."""
    tries: Count = 6
    """How often a request is tried before it is listed as failed."""
    pause_s: Positive = 2
    """The pause before the second try. Each further one is three times as long."""
    timeout_s: Positive = 300
    """How long the centre may stay silent."""


def cite_models(*names: str) -> list[str]:
    known = {
        "prem": "PREM: Dziewonski and Anderson (1981). Phys. Earth Planet. Inter. 25, 297-356.",
        "iasp91": "iasp91: Kennett and Engdahl (1991). Geophys. J. Int. 105, 429-465.",
    }
    return [known.get(own.lower(), f"The Earth model {own.rpartition('/')[2]}.") for own in names]


class Report(KeyGroup):
    formats: list[Literal["pdf", "svg"]] = Field(default=[])
    """Each figure is saved as PNG, and also in these formats."""


class Settings(KeyGroup):
    """A whole job. A result is made again only when a part that can change it does."""

    method: str
    """The method: ss, onset, pmp, surface, or one that another package adds."""
    compute: Compute = Compute()
    report: Report = Report()
    fetch: Fetch = Fetch()
    prepare: KeyGroup = KeyGroup()
    scan: KeyGroup = KeyGroup()
    decoys: Decoys = Decoys()
    train: Train = Train()
    simulate: Simulate = Simulate()

    #: The method's own columns that hold text, even if it looks like a number.
    text_columns: ClassVar[tuple[str, ...]] = ()
    #: Assignments that choose networks which no job uses as it stands. `doctor --full` tries them.
    other_networks: ClassVar[tuple[str, ...]] = ()

    def citations(self) -> list[str]:
        """The papers and models that the method rests on, as this job is set."""
        return []

    def fetch_needs(self) -> dict[str, Any]:
        """The method's own defaults for the keys of `fetch`."""
        return {}

    def fetch_settings(self) -> Fetch:
        return Fetch(**self.fetch_needs() | self.fetch.model_dump(exclude_unset=True))

    def prepare_key(self) -> Any:
        return [self.method, self.prepare.model_dump(mode="json"), self.decoys.count]

    def scan_key(self) -> Any:
        return self.scan.model_dump(mode="json")
