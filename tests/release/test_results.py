"""A call that names a scheme, config, schedule or transpose runs as it did in the release."""

import pytest

from tests.release.cases import solve, stored_json

RESULTS = stored_json("results")


@pytest.mark.parametrize("label", RESULTS)
def test_call(label):
    call = RESULTS[label]
    result, released = solve(call["problem"], **call["options"]), call["outcome"]
    for name in ("status", "criterion", "scheme", "algorithm", "transpose"):
        assert getattr(result, name) == released[name], name
    assert list(result.config) == released["config"]
    assert result.objective == pytest.approx(released["objective"], rel=2e-6)
    # Rounding can move a restart or the last test by a few steps.
    rounds = {int(replies): count for replies, count in released["rounds"].items()}
    assert result.rounds == pytest.approx(rounds, rel=0.05, abs=2)
