"""A call that names a scheme, config, schedule or transpose runs as it did in each release.

Any other call finds the same answer, under whichever plan.
"""

import functools
import json

import pytest

from tests.release.cases import THIRD, TIGHT, answer, of_every_release, solve, stored_json
from tests.release.comparison import assert_holds

RESULTS, ANSWERS = of_every_release("results"), stored_json("answers", THIRD)
# df3aa30 wrongly gave these the layers that it had priced for the anchored scheme. They now get
# their own, and still run as they did when they are given the released ones.
REPLANNED = {
    "dense sequential",
    "dense sequential fista",
    "dense sequential ista",
    "sparse sequential",
    "qp sequential",
}


@functools.cache
def solve_once(problem, options):
    """The releases have most calls in common."""
    return solve(problem, **json.loads(options))


@pytest.mark.parametrize("label", RESULTS)
def test_call(label):
    call = RESULTS[label]
    result, released = solve_once(call["problem"], json.dumps(call["options"])), call["outcome"]
    for name in ("status", "criterion", "scheme", "algorithm", "transpose"):
        assert getattr(result, name) == released[name], name
    assert result.objective == pytest.approx(released["objective"], rel=2e-6)
    if label.removeprefix("df3aa30 ") in REPLANNED:
        result = solve(call["problem"], **call["options"], config=released["config"])
    assert list(result.config) == released["config"]
    # Rounding can move a restart or the last test by a few steps.
    rounds = {int(replies): count for replies, count in released["rounds"].items()}
    assert result.rounds == pytest.approx(rounds, rel=0.05, abs=2)


@pytest.mark.parametrize("label", ANSWERS)
def test_answer(label):
    call = ANSWERS[label]
    found = solve(call["problem"], **call["options"], tol=TIGHT)
    # Near a minimum, x moves by the root of what the objective does.
    assert_holds(answer(found), call["answer"], 1e-3, objective=2e-6, gamma=1e-6, gammas=1e-6)
    if "layout" in call["options"] and "function" not in call["options"]:
        assert found.layout == call["options"]["layout"]
