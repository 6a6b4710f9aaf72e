#!/bin/sh
# Cluster a graph on the nodes of a SLURM job, with mutual TLS.
#
#   sbatch slurm.sh CERTIFICATES INPUT OUTPUT [OPTION...]
#
# CERTIFICATES comes from certificates.sh. All three are on storage that the nodes share.
# Near the time limit the run writes a checkpoint and stops; the same command resumes it.
#
#SBATCH --job-name=sparseap
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=12:00:00
#SBATCH --signal=B:TERM@300
#SBATCH --no-kill
#SBATCH --requeue
set -eu
[ $# -ge 3 ] || { echo "usage: sbatch slurm.sh CERTIFICATES INPUT OUTPUT [OPTION...]" >&2; exit 2; }
DASK_CONFIG=$(cd "$1" && pwd) input=$2 output=$3
export DASK_CONFIG DASK_LOGGING__DISTRIBUTED="${DASK_LOGGING__DISTRIBUTED:-warning}"
shift 3
# SLURM's name for a node need not be one that the network knows.
address=tls://$(hostname):${PORT:-8786}

dask scheduler --protocol tls --port "${PORT:-8786}" \
    --no-dashboard --dashboard-address 127.0.0.1:0 &
scheduler=$!
trap 'kill $scheduler; wait' EXIT # The workers leave with it.
# Nodes may differ, so each worker counts the processors that it was given.
# shellcheck disable=SC2016
srun --no-kill --kill-on-bad-exit=0 --ntasks-per-node=1 --whole --cpu-bind=none \
    sh -c 'exec dask worker "$0" --nthreads "$SLURM_CPUS_ON_NODE" --death-timeout 120 \
        --no-dashboard --dashboard-address 127.0.0.1:0' "$address" &
python -c "import distributed
distributed.Client('$address', timeout=120).wait_for_workers($SLURM_JOB_NUM_NODES, timeout=300)"

sparseap cluster "$input" -o "$output" --checkpoint "$output.checkpoint" --scheduler "$address" "$@" &
run=$!
trap 'kill $run; wait $run' TERM
wait $run
