"""Time adelie's lasso path. ``shapes.py`` runs this in adelie's own environment.

adelie_path.py FOLDER TOLERANCE [THREADS] reads F.npy, b.npy and gammas.npy there, writes x.npy,
and prints the seconds.
"""

import sys
from pathlib import Path
from time import perf_counter

import adelie
import numpy as np

folder, tolerance = Path(sys.argv[1]), float(sys.argv[2])
F, b, gammas = (np.load(folder / f"{name}.npy") for name in ("F", "b", "gammas"))
started = perf_counter()
state = adelie.grpnet(
    F,
    adelie.glm.gaussian(b),
    lmda_path=gammas / len(b),
    intercept=False,
    early_exit=False,
    tol=tolerance,
    max_iters=10**7,
    n_threads=int(sys.argv[3]) if sys.argv[3:] else 1,
    progress_bar=False,
)
print(perf_counter() - started)
np.save(folder / "x.npy", state.betas.toarray())
