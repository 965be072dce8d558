"""Time adelie on genotypes. ``formats.py`` runs this in adelie's own environment.

adelie_genotypes.py FOLDER converts calls.npy there to adelie's format. With TOLERANCE THREADS it
fits b.npy at gammas.npy, and writes x.npy. Either way it prints the seconds.
"""

import sys
from pathlib import Path
from time import perf_counter

import adelie
import numpy as np

folder = Path(sys.argv[1])
stored, started = adelie.io.snp_unphased(str(folder / "calls.snpdat"), "mmap"), perf_counter()
if not sys.argv[2:]:
    stored.write(np.load(folder / "calls.npy"), n_threads=2)
    print(perf_counter() - started)
    sys.exit()
b, gammas = (np.load(folder / f"{name}.npy") for name in ("b", "gammas"))
state = adelie.grpnet(
    adelie.matrix.snp_unphased(stored, n_threads=int(sys.argv[3])),
    adelie.glm.gaussian(b),
    lmda_path=gammas / len(b),
    early_exit=False,
    tol=float(sys.argv[2]),
    max_iters=10**7,
    n_threads=int(sys.argv[3]),
    progress_bar=False,
)
print(perf_counter() - started)
np.save(folder / "x.npy", state.betas.toarray())
