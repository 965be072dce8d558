"""celer, as the benchmarks call it."""

import numpy as np

GAP = 1e-6


def peer_tolerance(b, objective):
    """celer and scikit-learn compare the gap with a share of |b|^2, and we with the objective."""
    return GAP * objective / b.dot(b)


def celer_models(F, b, gammas, objective, prune=True):
    """A row for each weight. ``objective`` is the last one's, and F is in celer's best layout.

    This is what ``celer.Lasso`` runs, but without the copy of F that the estimator makes first.
    ``prune`` is on there. Off, it is faster on some problems and slower on others.
    """
    from celer import celer_path

    alphas, tolerance = np.divide(gammas, len(b)), peer_tolerance(b, objective)
    return celer_path(F, b, "lasso", alphas=alphas, tol=tolerance, prune=prune, max_iter=1000)[1].T
