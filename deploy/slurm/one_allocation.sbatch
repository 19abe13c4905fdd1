#!/bin/bash
# Run a job file within one allocation, and requeue until it is done:
#
#     sbatch deploy/slurm/one_allocation.sbatch job.toml
#
# Each task is a worker. Options given to sbatch override these. To use --mem, replace --mem-per-cpu here.
#SBATCH --job-name=gipca
#SBATCH --ntasks=16
#SBATCH --mem-per-cpu=4G
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -uo pipefail

most_restarts=${GIPCA_MOST_RESTARTS:-50}
restarts=${SLURM_RESTART_COUNT:-0}

# A Dask port runs any code sent to it, so listen beyond this node only if there are others.
if ((SLURM_JOB_NUM_NODES == 1)); then
    listen=(--host 127.0.0.1)
elif [[ -n ${GIPCA_INTERFACE:-} ]]; then
    listen=(--interface "$GIPCA_INTERFACE")
else
    listen=()
fi
threads=${SLURM_CPUS_PER_TASK:-1}
# Dask's own guess divides by the cores that a worker sees, which under CPU binding are only its own.
most_tasks_on_a_node=$(tr , '\n' <<<"$SLURM_TASKS_PER_NODE" | cut -d '(' -f 1 | sort -n | tail -n 1)
if ((${SLURM_MEM_PER_CPU:-0})); then
    memory=$((SLURM_MEM_PER_CPU * threads))MiB
elif ((${SLURM_MEM_PER_NODE:-0})); then
    memory=$((SLURM_MEM_PER_NODE / most_tasks_on_a_node))MiB
else # Dask takes this as a share of the node's memory
    memory=$(LC_ALL=C awk "BEGIN { printf \"%.4f\", 1 / $most_tasks_on_a_node }")
fi

driver='' signal=''
pass_on() {
    signal=$1
    if [[ -n $driver ]]; then kill -s "$1" "$driver"; fi
}
trap 'pass_on USR1' USR1
trap 'pass_on TERM' TERM

scratch=$(mktemp -d)
dask scheduler "${listen[@]}" --port 0 --no-dashboard --dashboard-address 127.0.0.1:0 \
    --scheduler-file "$scratch/scheduler.json" &
scheduler=$!
workers=''
trap 'kill $workers $scheduler 2>/dev/null; rm -rf "$scratch"' EXIT
until address=$(grep -so '"address": "[^"]*"' "$scratch/scheduler.json" | cut -d '"' -f 4); do
    kill -0 "$scheduler" || exit 1
    sleep 0.2
done

srun --cpus-per-task "$threads" --kill-on-bad-exit=0 --wait=0 \
    dask worker "$address" "${listen[@]}" --nthreads "$threads" --memory-limit "$memory" \
    --no-dashboard --dashboard-address 127.0.0.1:0 &
workers=$!

status=75
if [[ -z $signal ]]; then
    gipca fit "$@" --scheduler "$address" &
    driver=$!
    # A trapped signal ends `wait` early, while the driver is still saving.
    while kill -0 "$driver" 2>/dev/null; do wait "$driver"; done
    wait "$driver"
    status=$?
fi
# The signal came before Python could listen for it.
if ((status == 128 + $(kill -l USR1))); then status=75; fi

# After TERM, either the user cancelled the job or SLURM requeues it itself.
if ((status == 75 && restarts < most_restarts)) && [[ $signal != TERM ]]; then
    echo "Requeueing job $SLURM_JOB_ID after $restarts restarts"
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
