"""Models of injected delay. Each worker's delay in each round follows from a seed."""

from __future__ import annotations

import contextlib
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from coded_runtime.arrays import Array, as_number
from coded_runtime.errors import InputError

_BATCH_ROUNDS = 4096
_SAMPLED_ROUNDS = 512
MAX_TRACE_SAMPLES = 100_000
LONGEST_DELAY = 1e100
"""It stands for infinity. No wait can tell it from a longer time, and sums of it stay finite."""
NEVER = 1e50
"""A reply that is due after this many seconds never comes."""


class DelayModel(ABC):
    """A distribution of delays, in seconds."""

    name: ClassVar[str]
    times: ClassVar[tuple[str, ...]] = ()
    """The fields that are in seconds."""
    on_master: ClassVar[bool] = False
    """Whether the master draws the delays and sends plain numbers, which any worker can use."""

    @property
    def per_row(self) -> bool:
        """Whether its values are seconds for each row that a worker multiplies."""
        return False

    @property
    def is_spread(self) -> bool:
        """Whether its delays pass as a worker's rows do, and not before the first of them."""
        return self.per_row

    @property
    def includes_work(self) -> bool:
        """Whether its times stand for the product itself, so that a simulation adds none for it."""
        return False

    def split(self, seconds: float, rows: int) -> tuple[float, float]:
        """Split a drawn delay into the wait before the first row, and the wait for each row."""
        if not self.is_spread:
            return seconds, 0.0
        return 0.0, seconds if self.per_row else seconds / max(rows, 1)

    @abstractmethod
    def draw(self, rng: np.random.Generator, slot: int, rounds: range) -> Array:
        """Draw one worker's delays for some consecutive rounds."""

    def check(self, workers: int) -> None:  # noqa: B027
        """Raise InputError if the model does not suit this many workers."""

    def remark(self, workers: int) -> str:
        """What a user should know of how the model is fitted to this many workers, if anything."""
        return ""

    def starting_later(self, share: float) -> DelayModel:
        """The same model, which starts this far into its table if it replays one."""
        return self

    def stream(self, seed: int, slot: int) -> Callable[[int], float]:
        """One worker's delay as a function of the round's number."""
        return DelayStream(self, seed, slot).at

    def theory(self, workers: int) -> Array | None:
        """The mean wait for 1, ..., L replies, where it has a closed form."""
        return None

    def expected_waits(self, workers: int) -> Array:
        """The mean wait for 1, ..., L replies: by theory, or else by sampling."""
        waits = self.theory(workers)
        if waits is None or not np.isfinite(waits).all():
            waits = np.sort(self.sample(workers, _BATCH_ROUNDS), axis=1).mean(axis=0)
        return waits

    def sample(self, workers: int, rounds: int = _SAMPLED_ROUNDS) -> Array:
        """Draw a table of delays, with a row for each round and a column for each worker."""
        table = [self.draw(np.random.default_rng(s), s, range(rounds)) for s in range(workers)]
        return np.transpose(table)

    def scaled(self, factor: float) -> DelayModel:
        """Make a model whose delays are ``factor`` times as long."""
        model: Any = self
        longer = {name: factor * getattr(self, name) for name in self.times}
        scaled: DelayModel = replace(model, **longer)
        return scaled

    def __str__(self) -> str:
        values = ",".join(f"{value:g}" for value in vars(self).values())
        return f"{self.name}:{values}" if values else self.name


class DelayStream:
    """One worker's delays by round number, whichever rounds it gets to see."""

    def __init__(self, model: DelayModel, seed: int, slot: int) -> None:
        self._model, self._seed, self._slot = model, seed, slot
        self._batch = -1
        self._delays = np.empty(0)

    def at(self, round_number: int) -> float:
        batch, index = divmod(round_number, _BATCH_ROUNDS)
        if batch != self._batch:
            rng = np.random.default_rng([self._seed, self._slot, batch])
            rounds = range(batch * _BATCH_ROUNDS, (batch + 1) * _BATCH_ROUNDS)
            self._batch, self._delays = batch, self._model.draw(rng, self._slot, rounds)
        return float(self._delays.item(index))


@dataclass(frozen=True)
class NoDelay(DelayModel):
    name = "none"

    def draw(self, rng: np.random.Generator, slot: int, rounds: range) -> Array:
        return np.zeros(len(rounds))

    def theory(self, workers: int) -> Array:
        return np.zeros(workers)


@dataclass(frozen=True)
class Exponential(DelayModel):
    name = "exp"
    times = ("mean",)
    mean: float

    def draw(self, rng: np.random.Generator, slot: int, rounds: range) -> Array:
        return rng.exponential(self.mean, len(rounds))

    def theory(self, workers: int) -> Array:
        return np.cumsum(self.mean / np.arange(workers, 0, -1.0))


@dataclass(frozen=True)
class ShiftedExponential(DelayModel):
    """A constant ``shift`` plus an exponential of the given ``mean``."""

    name = "shifted"
    times = ("shift", "mean")
    shift: float
    mean: float

    def draw(self, rng: np.random.Generator, slot: int, rounds: range) -> Array:
        return self.shift + Exponential(self.mean).draw(rng, slot, rounds)

    def theory(self, workers: int) -> Array:
        return self.shift + Exponential(self.mean).theory(workers)


@dataclass(frozen=True)
class Work(ShiftedExponential):
    """A shifted exponential for each row, so that a worker that holds more also takes longer.

    One draw serves all the rows of a request.
    """

    name = "work"
    on_master = True

    @property
    def per_row(self) -> bool:
        return True


@dataclass(frozen=True)
class Pareto(DelayModel):
    """P(delay > t) = (minimum / t) ** shape. The mean is infinite from shape 1 down."""

    name = "pareto"
    times = ("minimum",)
    minimum: float
    shape: float

    def __post_init__(self) -> None:
        as_number(self.shape, "the shape of a Pareto delay", 0.1)

    def draw(self, rng: np.random.Generator, slot: int, rounds: range) -> Array:
        return self.minimum * (1.0 + rng.pareto(self.shape, len(rounds)))

    def theory(self, workers: int) -> Array:
        # Each order statistic is the one before, times an independent Pareto variable.
        shapes = self.shape * np.arange(workers, 0, -1.0)
        factors = [a / (a - 1) if a > 1 else math.inf for a in shapes]
        return self.minimum * np.cumprod(factors) if self.minimum else np.zeros(workers)


@dataclass(frozen=True)
class SlowWorkers(DelayModel):
    """The first ``count`` workers take ``seconds`` longer in every round."""

    name = "slow"
    times = ("seconds",)
    count: float
    seconds: float

    def __post_init__(self) -> None:
        if self.count != int(self.count):
            raise InputError(f"the count of slow workers must be whole, not {self.count:g}")

    def draw(self, rng: np.random.Generator, slot: int, rounds: range) -> Array:
        return np.full(len(rounds), self.seconds if slot < self.count else 0.0)

    def theory(self, workers: int) -> Array:
        return np.where(np.arange(workers) >= workers - self.count, self.seconds, 0.0)


@dataclass(frozen=True)
class Bursts(DelayModel):
    """Exponential delays whose mean follows a two-state Markov chain, stepped once a round."""

    name = "burst"
    times = ("calm_mean", "burst_mean")
    calm_mean: float
    burst_mean: float
    enter: float = 0.02
    leave: float = 0.1

    def __post_init__(self) -> None:
        if not (0 < self.enter <= 1 and 0 < self.leave <= 1):
            raise InputError("the chances to enter and leave a burst must be above 0 and at most 1")

    def draw(self, rng: np.random.Generator, slot: int, rounds: range) -> Array:
        bursting = rng.random() < self.enter / (self.enter + self.leave)
        means = []
        for chance in rng.random(len(rounds)).tolist():
            means.append(self.burst_mean if bursting else self.calm_mean)
            bursting = chance >= self.leave if bursting else chance < self.enter
        return rng.exponential(means)


@dataclass(frozen=True)
class Trace(DelayModel):
    """Measured times: ``samples`` is a table of rounds x ``width`` workers, row by row.

    A table is replayed in order, and wraps round in both directions. A single column has no
    order in time, so every delay is a seeded draw from it.
    """

    name = "trace"
    width: int
    samples: tuple[float, ...]

    def __post_init__(self) -> None:
        count = len(self.samples)
        if not 0 < count <= MAX_TRACE_SAMPLES or self.width < 1 or count % self.width:
            raise InputError(f"a trace must be a full table of 1 to {MAX_TRACE_SAMPLES} times")
        if not all(0 <= sample < math.inf for sample in self.samples):
            raise InputError("a trace must hold finite times that are not negative")

    def draw(self, rng: np.random.Generator, slot: int, rounds: range) -> Array:
        column = np.array(self.samples[slot % self.width :: self.width])
        if self.width == 1:
            return rng.choice(column, len(rounds))
        # Workers that share a column start at different rows, or they would straggle together.
        start = rounds.start + (slot // self.width) * round(0.382 * len(column))
        return column[(start % len(column) + np.arange(len(rounds))) % len(column)]

    def remark(self, workers: int) -> str:
        if self.width in (1, workers):
            return ""
        if self.width > workers:
            return f"the trace has {self.width} workers, so only its first {workers} are replayed"
        return (
            f"the trace has {self.width} workers, so the {workers} here take its columns in turn, "
            "and those that share a column start at different rounds"
        )

    def starting_later(self, share: float) -> DelayModel:
        cut = self.width * round(share * len(self.samples) / self.width) * (self.width > 1)
        return replace(self, samples=self.samples[cut:] + self.samples[:cut])

    def scaled(self, factor: float) -> DelayModel:
        return replace(self, samples=tuple(factor * sample for sample in self.samples))

    def __str__(self) -> str:
        return f"a trace of {len(self.samples)} times"


@dataclass(frozen=True)
class Speeds(Trace):
    """A trace whose samples are seconds for each row, so that more rows take a worker longer."""

    name = "speeds"
    on_master = True

    @property
    def per_row(self) -> bool:
        return True

    @property
    def includes_work(self) -> bool:
        return True

    def __str__(self) -> str:
        return f"a trace of {len(self.samples)} speeds"


@dataclass(frozen=True)
class Slowdown(DelayModel):
    """The delays of ``model``, which are ``factor`` times as long for the workers in ``slots``."""

    name = "slowdown"
    on_master = True
    model: DelayModel
    factor: float
    slots: tuple[int, ...]

    @property
    def per_row(self) -> bool:
        return self.model.per_row

    @property
    def is_spread(self) -> bool:
        return True

    @property
    def includes_work(self) -> bool:
        return self.model.includes_work

    def remark(self, workers: int) -> str:
        return self.model.remark(workers)

    def starting_later(self, share: float) -> DelayModel:
        return replace(self, model=self.model.starting_later(share))

    def check(self, workers: int) -> None:
        self.model.check(workers)
        if (last := max(self.slots)) >= workers:
            raise InputError(f"the slowdown names worker {last}, but they end at {workers - 1}")

    def draw(self, rng: np.random.Generator, slot: int, rounds: range) -> Array:
        return self.model.draw(rng, slot, rounds) * (self.factor if slot in self.slots else 1.0)

    def scaled(self, factor: float) -> DelayModel:
        return replace(self, model=self.model.scaled(factor))

    def __str__(self) -> str:
        return f"{self.model}+{self.name}:{self.factor:g},{','.join(map(str, self.slots))}"


@dataclass(frozen=True)
class DelayFunction(DelayModel):
    """A user's ``function(round, worker)``. It stays on the master, and only its values travel."""

    name = "function"
    on_master = True
    function: Callable[[int, int], float]
    for_each_row: bool = False

    @property
    def per_row(self) -> bool:
        return self.for_each_row

    def at(self, round_number: int, slot: int) -> float:
        what = f"the delay of worker {slot} in round {round_number}"
        try:
            seconds = self.function(round_number, slot)
        except Exception as error:
            raise InputError(f"{what} is unknown: the delay function raised {error!r}") from error
        if isinstance(seconds, numbers.Real) and seconds == math.inf:
            return LONGEST_DELAY
        return min(as_number(seconds, what), LONGEST_DELAY)

    def row(self, round_number: int, workers: int) -> list[float]:
        return [self.at(round_number, slot) for slot in range(workers)]

    def draw(self, rng: np.random.Generator, slot: int, rounds: range) -> Array:
        return np.array([self.at(number, slot) for number in rounds])

    def stream(self, seed: int, slot: int) -> Callable[[int], float]:
        return partial(self.at, slot=slot)

    def sample(self, workers: int, rounds: int = _SAMPLED_ROUNDS) -> Array:
        table = [self.row(0, workers)]
        # It may read a short table. A later round's error is raised if that round ever comes.
        with contextlib.suppress(InputError):
            while len(table) < min(rounds, _SAMPLED_ROUNDS):
                table.append(self.row(len(table), workers))
        return np.array(table)

    def scaled(self, factor: float) -> DelayModel:
        return replace(self, function=lambda number, slot: factor * self.at(number, slot))

    def __str__(self) -> str:
        return "a delay function"


def per_row(function: Callable[[int, int], float]) -> DelayModel:
    """Make a delay from a ``function(round, worker)`` that gives the seconds for each row."""
    if not callable(function):
        raise InputError("per_row takes a function of the round and the worker")
    return DelayFunction(function, for_each_row=True)
