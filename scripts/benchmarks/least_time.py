"""A live round under each scheme, over the least possible time, and the README's picture of one.

    python scripts/benchmarks/least_time.py --figure docs/figures/round.png

Each row costs a worker an injected delay. The least possible time is that in which all workers
together get through the rows, with no message costing anything and none doing more than its block.
"""

from __future__ import annotations

import argparse
from dataclasses import dataclass

import numpy as np
from tabulation import spread, table

from coded_runtime import Cluster
from coded_runtime.bench.figures import save_figure
from coded_runtime.bench.rounds import SCHEMES, time_rounds
from coded_runtime.bench.span_plots import round_figure
from coded_runtime.delays.models import Work

ROWS_EACH = 600


@dataclass(frozen=True)
class Lognormal(Work):
    """Each worker's speed is drawn afresh in each round. ``mean`` stands for sigma."""

    def draw(self, rng: np.random.Generator, slot: int, rounds: range) -> np.ndarray:
        return self.shift / rng.lognormal(0, self.mean, len(rounds))

    def theory(self, workers: int) -> None:
        return None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rounds", type=int, default=21)
    parser.add_argument("--seconds", type=float, default=0.1, help="for a worker's own rows")
    parser.add_argument("--figure", metavar="FILE")
    args, rows = parser.parse_args(), []
    each = args.seconds / ROWS_EACH
    delays = {
        "equal speeds": f"work:{each},0",
        **{f"one {f:,g} times slower": f"work:{each},0+slowdown:{f},0" for f in (1.5, 2, 1000)},
        "lognormal speeds, sigma 0.3": Lognormal(each, 0.3),
    }
    for workers in (4, 8):
        matrix = np.random.default_rng(0).standard_normal((ROWS_EACH * workers, 100))
        with Cluster.local(workers) as cluster:
            for name, delay in delays.items():
                cluster.set_delay(delay)
                schemes = SCHEMES[1:] if "1,000" in name else SCHEMES  # uncoded would take minutes
                timed = time_rounds(cluster, matrix, args.rounds, schemes=schemes)
                ratios = {each.scheme: spread(each.seconds / each.least) for each in timed}
                least = spread(1e3 * timed[0].least)
                rows.append([f"{workers}, {name}", least, *(ratios.get(s, "") for s in SCHEMES)])
                if args.figure and (workers, name) == (4, "one 2 times slower"):
                    save_figure(round_figure(timed, workers), args.figure)
    title = f"A round over the least possible time, in {args.rounds} rounds each."
    table(title, ["Workers", "Least (ms)", *SCHEMES], rows)


if __name__ == "__main__":
    main()
