"""Let several solves share each round.

A solve is a generator. It yields a request whenever it needs the workers, and is sent the answer.
So it reads like plain sequential code, while one round serves all the solves that are waiting.
"""

from __future__ import annotations

import inspect
from collections import Counter
from collections.abc import Generator, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

from coded_runtime.errors import ClusterError

_Value = TypeVar("_Value")


class StoredMatrix(Protocol):
    """A matrix on the workers, which can answer several requests in one round."""

    replies: int

    def answer(self, requests: Sequence[Any]) -> list[tuple[Any, int]]:
        """Give each request its answer, with the number of rounds that it took part in."""


class Request(NamedTuple):
    """What a solve wants of a stored matrix."""

    matrix: StoredMatrix
    content: Any
    rounds: Counter[int]
    """The counter of the rounds that the solve takes part in."""


Asking: TypeAlias = Generator[Request, Any, _Value]
"""A computation that pauses for each answer, and in the end returns a value."""


def run_together(solves: Sequence[Asking[None]]) -> None:
    """Run solves to their ends, with one round for all that wait for the same matrix.

    Ctrl-C and the loss of workers are raised inside a solve, which can then report its best point.
    """
    waiting: dict[Asking[None], Request] = {}

    def resume(solve: Asking[None], product: Any) -> None:
        try:
            waiting[solve] = next(solve) if product is None else solve.send(product)
        except StopIteration:
            waiting.pop(solve, None)

    try:
        for solve in solves:
            resume(solve, None)
        while waiting:
            matrix = Counter(request.matrix for request in waiting.values()).most_common(1)[0][0]
            sharing = {
                solve: request for solve, request in waiting.items() if request.matrix is matrix
            }
            answers = matrix.answer([request.content for request in sharing.values()])
            for (solve, request), (product, rounds) in zip(sharing.items(), answers, strict=True):
                request.rounds[matrix.replies] += rounds
                resume(solve, product)
    except (KeyboardInterrupt, ClusterError) as error:
        if all(inspect.getgeneratorstate(solve) != inspect.GEN_CLOSED for solve in waiting):
            for solve in waiting:  # none of them has seen the error yet
                solve.throw(error)
        raise
