"""Time one fit of adelie. ``loss_peers.py`` runs this in adelie's own environment.

adelie_fit.py FOLDER LOSS GAMMA TOLERANCE STEPS GROUP reads F.npy and y.npy there, writes x.npy, and
prints the seconds. It comes down to GAMMA by a path of so many steps. Groups have GROUP columns.
"""

import sys
from pathlib import Path
from time import perf_counter

import adelie
import numpy as np

folder, loss = Path(sys.argv[1]), sys.argv[2]
gamma, tolerance, steps, group = *map(float, sys.argv[3:5]), *map(int, sys.argv[5:])
F, y = (np.load(folder / f"{name}.npy") for name in ("F", "y"))
classes = int(y.max()) + 1 if loss == "multinomial" else 1
y = np.eye(classes)[y.astype(int)] if classes > 1 else y
family = {"squared": "gaussian", "logistic": "binomial"}.get(loss, loss)
pulls = F.T @ (y - {"squared": 0, "logistic": 0.5}.get(loss, 1 / classes))
largest = np.sqrt((pulls.reshape(-1, group * classes) ** 2).mean(axis=1)).max()
started = perf_counter()
state = adelie.grpnet(
    F,
    getattr(adelie.glm, family)(y),
    groups=np.arange(0, F.shape[1], group),
    # Its loss is a mean over the rows and the classes.
    lmda_path=np.geomspace(largest, gamma, steps + 1)[1:] / len(y) / classes,
    n_threads=2 if classes > 1 else 1,
    intercept=False,
    early_exit=False,
    tol=tolerance,
    irls_tol=tolerance,
    max_iters=10**7,
    progress_bar=False,
)
print(perf_counter() - started)
np.save(folder / "x.npy", state.betas[-1].toarray().ravel())
