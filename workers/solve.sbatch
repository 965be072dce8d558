#!/bin/bash
# One worker for each task, and the master on the first node. Arguments go to `solve`:
#   sbatch --ntasks 8 workers/solve.sbatch lasso F.npy b.npy --gamma 5 --out x.npy
# Submit it from a folder that every node sees, with coded-runtime on the PATH.
#SBATCH --job-name=coded-runtime
#SBATCH --ntasks=4
#SBATCH --no-kill
set -euo pipefail

port=${CODED_PORT:-$((20000 + SLURM_JOB_ID % 10000))}
keys=$(mktemp -d "$PWD/.coded-runtime-keys.XXXXXX")
trap 'kill $(jobs -p) 2>/dev/null || true; wait; rm -rf "$keys"' EXIT
coded-runtime keygen "$keys" >/dev/null

# One lost task or node must not take the others with it.
srun --kill-on-bad-exit=0 --no-kill --wait=0 --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
    coded-runtime worker --connect "tcp://$SLURMD_NODENAME:$port" --keys "$keys" \
    --threads "${SLURM_CPUS_PER_TASK:-1}" --exit-with-master &

coded-runtime solve "$@" --listen "tcp://*:$port" --keys "$keys" --workers "$SLURM_NTASKS"
