#!/bin/bash
# One worker for each task, and the master on the first node. Arguments go to `solve`:
#   sbatch --ntasks 8 workers/solve.sbatch lasso F.npy b.npy --gamma 5 --out x.npy
# Submit it from a folder that every node sees, with coded-runtime on the PATH.
# The workers may read what is under that folder, or else under the folder or URL in CODED_DATA.
# CODED_WORKERS may give a range such as 2:8. A master that is killed is started again up to
# CODED_RESTARTS times, which pays if the job has --checkpoint FILE --resume.
#SBATCH --job-name=coded-runtime
#SBATCH --ntasks=4
#SBATCH --no-kill
set -euo pipefail

port=${CODED_PORT:-$((20000 + SLURM_JOB_ID % 10000))}
cpus=${SLURM_CPUS_PER_TASK:-1}
threads=${OPENBLAS_NUM_THREADS:-${MKL_NUM_THREADS:-${OMP_NUM_THREADS:-$cpus}}}
threads=${threads%%,*}

# A node's name need not resolve; its NodeAddr is what Slurm itself dials.
host=$(scontrol show node "$SLURMD_NODENAME" | sed -n 's/.*NodeAddr=\([^ ]*\).*/\1/p')
listen='*'
if [[ $host == *:* ]]; then
    host="[$host]" listen='[::]'
fi

keys=$(mktemp -d "$PWD/.coded-runtime-keys.XXXXXX")
trap 'trap "" TERM INT; kill $(jobs -p) 2>/dev/null || true; wait; rm -rf "$keys"' EXIT
coded-runtime keygen "$keys" >/dev/null

# One lost task or node must not take the others with it.
srun --kill-on-bad-exit=0 --no-kill --wait=0 --cpus-per-task="$cpus" \
    coded-runtime worker --connect "tcp://$host:$port" --keys "$keys" --data "${CODED_DATA:-$PWD}" \
    --threads "$((threads > 0 && threads < cpus ? threads : cpus))" \
    --exit-with-master --master-timeout 600 &
workers=$!

start_master() {
    coded-runtime solve "$@" --listen "tcp://$listen:$port" --keys "$keys" \
        --workers "${CODED_WORKERS:-$SLURM_NTASKS}" &
    master=$!
}
start_master "$@"

# The time limit and scancel send SIGTERM, and Slurm kills whatever is left once this script ends.
# So it passes the signal on, and stays until the master has written its best iterate.
ending=0 restarts=${CODED_RESTARTS:-0}
trap 'ending=1; kill -TERM "$master" 2>/dev/null || true' TERM INT
while true; do
    while kill -0 "$master" 2>/dev/null; do
        if [[ -n $workers ]] && ! kill -0 "$workers" 2>/dev/null; then
            # Workers end well only when their master has finished.
            if ! wait "$workers" && ((!ending)); then
                echo "solve.sbatch: srun has failed, and no worker is left" >&2
                ending=1
                kill -TERM "$master" 2>/dev/null || true
            fi
            workers=
        fi
        sleep 0.2 || true
    done
    code=0
    wait "$master" || code=$?
    if ((ending || code <= 128 || code == 130 || restarts-- <= 0)); then
        exit "$code"
    fi
    echo "solve.sbatch: the master was killed, so a new one takes over" >&2
    start_master "$@"
done
