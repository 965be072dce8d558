"""Solves that ask for their products, so that several of them can share each round."""

from __future__ import annotations

from collections import Counter
from collections.abc import Generator, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

from coded_runtime.errors import ClusterError

_Value = TypeVar("_Value")


class Side(Protocol):
    """A stored matrix."""

    replies: int

    def answer(self, requests: Sequence[Any]) -> list[tuple[Any, int]]:
        """For each request, its answer and the rounds that it took part in."""


class Ask(NamedTuple):
    side: Side
    request: Any
    rounds: Counter[int]
    """Where the rounds that it takes part in are counted."""


Asking: TypeAlias = Generator[Ask, Any, _Value]
"""A computation that pauses for each answer, and in the end returns a value."""


def run_together(solves: Sequence[Asking[None]]) -> None:
    """Run them to their ends, with one round for all that wait for the same side.

    Ctrl-C and the loss of workers are raised inside a solve, which can then report its best point.
    """
    waiting: dict[Asking[None], Ask] = {}

    def resume(solve: Asking[None], product: Any) -> None:
        try:
            waiting[solve] = next(solve) if product is None else solve.send(product)
        except StopIteration:
            waiting.pop(solve, None)

    try:
        for solve in solves:
            resume(solve, None)
        while waiting:
            side = Counter(ask.side for ask in waiting.values()).most_common(1)[0][0]
            sharing = {solve: ask for solve, ask in waiting.items() if ask.side is side}
            answers = side.answer([ask.request for ask in sharing.values()])
            for (solve, ask), (product, rounds) in zip(sharing.items(), answers, strict=True):
                ask.rounds[side.replies] += rounds
                resume(solve, product)
    except (KeyboardInterrupt, ClusterError) as error:
        if all(getattr(solve, "gi_frame", None) for solve in waiting):  # none has seen it yet
            for solve in waiting:
                solve.throw(error)
        raise
