"""Time adelie's logistic lasso. ``loss_peers.py`` runs this in adelie's own environment.

adelie_fit.py FOLDER GAMMA TOLERANCE STEPS reads F.npy and y.npy there, writes x.npy, and prints the
seconds. It comes down to GAMMA by a path of so many steps.
"""

import sys
from pathlib import Path
from time import perf_counter

import adelie
import numpy as np

folder, gamma, tolerance, steps = Path(sys.argv[1]), *map(float, sys.argv[2:])
F, y = (np.load(folder / f"{name}.npy") for name in ("F", "y"))
path = np.geomspace(np.abs((y - 0.5) @ F).max(), gamma, int(steps) + 1)[1:]
started = perf_counter()
state = adelie.grpnet(
    F,
    adelie.glm.binomial(y),
    lmda_path=path / len(y),
    intercept=False,
    early_exit=False,
    tol=tolerance,
    irls_tol=tolerance,
    max_iters=10**7,
    progress_bar=False,
)
print(perf_counter() - started)
np.save(folder / "x.npy", state.betas[-1].toarray().ravel())
