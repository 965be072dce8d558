"""Bad input is refused in one line, before any worker is started."""

import numpy as np
import pytest
from scipy import sparse

from coded_runtime import Cluster, InputError, Simulator, solve_lasso, solve_qp

F, B = np.arange(12.0).reshape(3, 4), np.ones(3)


@pytest.fixture(autouse=True)
def no_pool(monkeypatch):
    monkeypatch.setattr(Cluster, "local", lambda *_, **__: pytest.fail("a pool was started"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"F": B}, "F must be a matrix"),
        ({"F": F[:, :0]}, "F is empty"),
        ({"F": F * 1j}, "real numbers"),
        ({"F": np.where(F == 6, np.nan, F)}, r"F\[1, 2\]"),
        ({"F": sparse.csc_array(np.where(F == 6, np.inf, F))}, r"F\[1, 2\]"),
        ({"F": F * 1e200}, "rescale"),
        ({"b": B[:2]}, "b has 2 entries, but F has 3 rows"),
        ({"b": B * np.inf}, "b holds NaN or infinity"),
        ({"gamma": -1}, "gamma must not be negative"),
        ({"gamma": None}, "either gamma or alpha"),
        ({"alpha": 1}, "either gamma or alpha"),
        ({"gamma": [1, 2]}, "gamma has 2 entries"),
        ({"intercept": "no"}, "intercept must be True or False"),
        ({"sample_weight": -B}, "sample_weight"),
        ({"sample_weight": 0 * B}, "sample_weight"),
        ({"lower": [0, 0]}, "lower has 2 entries"),
        ({"x0": B}, "x0 has 3 entries"),
        ({"x0": np.full(4, 1e200)}, "x0"),
        ({"scheme": "fast"}, "scheme must be one of"),
        ({"algorithm": "newton"}, "algorithm must be one of"),
        ({"transpose": True}, "transpose must be one of"),
        ({"redundancy": 0.9}, "redundancy must be at least 1"),
        ({"tol": -1}, "tol must be at least 0"),
        ({"tol": np.nan}, "tol must be a finite number"),
        ({"max_iter": 0}, "max_iter"),
        ({"max_iter": 2.5}, "max_iter"),
        ({"workers": -1}, "workers"),
        ({"seed": -1}, "seed"),
        ({"config": "1,x"}, "row counts"),
        ({"config": (1, 2), "workers": 3}, "config has 2 entries"),
        ({"callback": 3}, "callback"),
        ({"resume": True}, "resume needs a file"),
        ({"resume": 3}, "resume must be a path"),
        ({"checkpoint": True}, "checkpoint must be a path"),
        ({"insecure": True}, "go with listen"),
        ({"cluster": "local"}, "must be a Cluster or a Simulator"),
        ({"cluster": Simulator}, "must be a Cluster or a Simulator"),
        ({"cluster": Simulator(2), "workers": 3}, "the cluster has 2"),
        ({"cluster": Simulator(2), "delay": "exp:1"}, "delay belongs to the cluster"),
    ],
)
def test_bad_lassos(arguments, message):
    with pytest.raises(InputError, match=message) as caught:
        solve_lasso(**{"F": F, "b": B, "gamma": 1, **arguments})
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"H": F}, "square"),
        ({"h": [1, 2]}, "h has 2 entries"),
        ({"l1": 1, "simplex": True}, "l1 and simplex cannot be combined"),
        ({"simplex": 2.0}, "simplex must be True or False"),
        ({"group_l2": 1}, "go together"),
        ({"group_l2": 1, "groups": [0, 1]}, "groups cover 2 entries"),
        ({"ball": 0}, "radius"),
        ({"ball_norm": 1}, "ball_norm goes with ball"),
        ({"prox": abs}, "prox must be an object"),
    ],
)
def test_bad_programmes(arguments, message):
    with pytest.raises(InputError, match=message):
        solve_qp(**{"H": np.eye(3), "h": B, **arguments})


def test_a_misspelt_keyword():
    with pytest.raises(TypeError, match="no option named 'maxiter'"):
        solve_lasso(F, B, 1, maxiter=5)
