import numpy as np
import pytest

from coded_runtime import Cluster, Simulator, prox, solve_lasso, solve_qp
from coded_runtime.bench.problems import generate_lasso
from coded_runtime.paper import anchored
from tests.references import assert_solves_lasso
from tests.soak import soak_except

SPECTRA = ["gaussian", "power:0", "harmonic", "power:2", "geometric:0.8", "geometric:0.3"]
CONFIG = (0, 4, 0, 20)
PENALTIES = {
    "zero": lambda gamma: prox.Zero(),
    "l1": prox.L1,
    "weighted l1": lambda gamma: prox.L1(gamma * np.linspace(0.5, 2, 40)),
    "elastic net": lambda gamma: prox.ElasticNet(gamma, gamma),
    "groups": lambda gamma: prox.GroupL2(gamma, np.arange(40) // 4),
    "box": lambda gamma: prox.Box(-0.01, 0.02),
    "simplex": lambda gamma: prox.Simplex(0.1),
    "ball 1": lambda gamma: prox.NormBall(0.1, 1),
    "ball 2": lambda gamma: prox.NormBall(0.05),
}


def simulator(workers=4):
    return Simulator(workers, delay="exp:0.005")


@pytest.mark.grid
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize(("algorithm", "tol"), [("fista", 1e-6), ("fista", 1e-10), ("ista", 1e-6)])
def test_converges_for_every_spectrum_and_g(spectrum, name, algorithm, tol):
    F, b, gamma = generate_lasso(24, 40, spectrum, seed=1, share=0.1)
    H, h, g = F.T @ F, -F.T @ b, PENALTIES[name](gamma)
    lipschitz = np.linalg.norm(H, 2)
    # ISTA needs as many steps as the condition number, under any scheme.
    ridge = 1e-2 if algorithm == "ista" else 1e-4 if name in ("zero", "box") else 0
    H += ridge * lipschitz * np.eye(40)
    options = {"scheme": "anchored", "algorithm": algorithm, "tol": tol, "redundancy": 2}
    result = solve_qp(H, h, prox=g, cluster=simulator(), **options)
    assert (result.status, result.scheme) == ("converged", "anchored")
    x, step = result.x, 1 / lipschitz
    moved = np.linalg.norm(x - g.prox(x - step * (H @ x + h), step))
    exact = solve_qp(H, h, prox=g, cluster=simulator(), scheme="uncoded", tol=1e-10)
    assert moved <= np.sqrt(tol) * np.linalg.norm(x)
    assert result.objective == pytest.approx(exact.objective, rel=tol + 1e-10)


@pytest.mark.grid
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("seed", range(3))
def test_lassos_to_a_tight_tolerance(spectrum, seed):
    F, b, gamma = generate_lasso(24, 60, spectrum, seed)
    result = solve_lasso(F, b, gamma, cluster=simulator(), config=CONFIG, tol=1e-10)
    assert result.gap <= 1e-10
    assert_solves_lasso(result, F, b, gamma)


@pytest.mark.parametrize("seed", soak_except(range(3), [0]))
def test_most_rounds_are_cheap_on_a_decaying_spectrum(seed):
    F, b, gamma = generate_lasso(128, 400, "harmonic", seed)
    result, uncoded = (
        solve_lasso(
            F, b, gamma, cluster=simulator(8), scheme=scheme, redundancy=1.25, algorithm="fista"
        )
        for scheme in ("auto", "uncoded")
    )
    assert result.scheme == "anchored"
    assert result.rounds[min(result.rounds)] > 0.8 * sum(result.rounds.values())
    assert result.solve_seconds < uncoded.solve_seconds / 2  # on the virtual clock
    assert_solves_lasso(result, F, b, gamma)


def test_most_live_rounds_are_cheap():
    F, b, gamma = generate_lasso(24, 60, "geometric:0.5")
    with Cluster.local(4, delay="exp:0.0002") as cluster:
        result = solve_lasso(F, b, gamma, cluster=cluster, config=CONFIG)
    assert result.rounds[2] > 4 * result.rounds[4]
    assert_solves_lasso(result, F, b, gamma)


def test_a_flat_spectrum_falls_back_to_one_layer():
    F, b, gamma = generate_lasso(64, 200, "gaussian")
    assert solve_lasso(F, b, gamma, cluster=simulator(8), algorithm="fista").scheme == "partial"


def test_the_guard_undoes_blocks_that_overshoot(monkeypatch):
    """Unguarded, long blocks overshoot in the directions whose gradient is frozen."""
    F, b, _ = generate_lasso(24, 24, "power:0")
    F[4:] *= 0.03  # every frozen direction is as stiff as the block length allows
    verdicts, worse = [], anchored._worse

    def watched(new, old):
        verdicts.append(worse(new, old))
        return verdicts[-1]

    monkeypatch.setattr(anchored, "_worse", watched)
    result = solve_lasso(F, b, 0, cluster=simulator(), config=CONFIG)
    np.testing.assert_allclose(result.x, np.linalg.solve(F, b), atol=1e-4)
    assert any(verdicts)
    monkeypatch.setattr(anchored, "_worse", lambda new, old: False)
    unguarded = solve_lasso(F, b, 0, cluster=simulator(), config=CONFIG)
    assert result.iterations < unguarded.iterations


def test_the_first_layer_preconditions_admm():
    F, b, gamma = generate_lasso(24, 60, "geometric:0.5")
    layered, plain = (
        solve_lasso(F, b, gamma, cluster=simulator(), algorithm="admm", config=config)
        for config in [(0, 8, 0, 16), (0, 0, 0, 24)]
    )
    assert_solves_lasso(layered, F, b, gamma)
    assert layered.rounds[4] < plain.rounds[4]
