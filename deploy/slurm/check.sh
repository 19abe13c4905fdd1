#!/bin/bash
# Run both recipes on a SLURM of one node, and compare their models with an uninterrupted fit's.
# It needs root on Debian or Ubuntu, and `python` on PATH with gipca-dask[slurm] installed.
set -euo pipefail

recipes=$(dirname "$(realpath "$0")")
PATH=$(python -c 'import sysconfig; print(sysconfig.get_path("scripts"))'):$PATH:/usr/sbin

if ! hash slurmctld slurmd sbatch munged 2>/dev/null; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
        slurmctld slurmd slurm-client munge >/dev/null
fi

folder=$(mktemp -d)
chmod 711 "$folder" # munge wants its socket reachable by all
cd "$folder"
export SLURM_CONF=$folder/slurm/slurm.conf
driver=''
finish() {
    status=$?
    if ((status)); then tail -n 40 ./*.log dask-logs/* slurm/*.log >&2 || true; fi
    if [[ -n $driver ]]; then kill "$driver" 2>/dev/null || true; fi
    "$recipes/one_node.sh" stop "$folder/slurm"
    rm -rf "$folder"
    exit "$status"
}
trap finish EXIT

await() {
    for _ in {1..1800}; do
        if "$@"; then return; fi
        sleep 0.1
    done
    echo "Gave up waiting for: $*" >&2
    return 1
}
has_swept() { compgen -G "$1/ascent.*.npz" >/dev/null; }
has_ended() { [[ -z $(squeue --noheader --jobs "$1") ]]; }

"$recipes/one_node.sh" start "$folder/slurm"
gipca simulate --scenario 2 --samples 400 --out data.zarr --quiet >/dev/null
cat >job.toml <<'TOML'
[sources]
gaussian = { path = "data.zarr/gaussian", family = "gaussian" }
poisson = { path = "data.zarr/poisson", family = "poisson" }
[model]
joint_rank = 2
individual_ranks = 2
tol = 0
max_iter = 40
TOML
gipca fit job.toml --out uninterrupted.zarr >uninterrupted.log 2>&1

echo "${SECONDS}s: one allocation: signalled, requeued and resumed"
sed 's/^#SBATCH --mem-per-cpu=.*/#SBATCH --mem=2G/' "$recipes/one_allocation.sbatch" >by_node.sbatch
job=$(sbatch --parsable --ntasks 2 --output allocation.log \
    by_node.sbatch job.toml --checkpoint allocation --out allocation.zarr)
await has_swept allocation
scancel --batch --signal USR1 "$job"
await has_ended "$job"
grep "Stopped by SIGUSR1" allocation.log
grep -m 1 "Memory: *1.00 GiB" allocation.log
grep "Resuming from .*ascent" allocation.log
scontrol show job "$job" | grep -zP "(?s)JobState=COMPLETED.*Restarts=1 " >/dev/null

echo "${SECONDS}s: dask-jobqueue: the workers' job of two cores cancelled in mid-fit"
timeout 300 python "$recipes/with_jobqueue.py" job.toml --checkpoint jobqueue --out jobqueue.zarr \
    --jobs 1 --cores 2 --memory 2GB --interface lo >jobqueue.log 2>&1 &
driver=$!
await has_swept jobqueue
scancel --name dask-worker
wait "$driver"
driver=''
(($(find dask-logs -name '*.err' | wc -l) == 2))

python - <<'PYTHON'
import numpy as np

import gipca_dask as gd

expected = gd.load("uninterrupted.zarr").joint_scores
for recipe in ("allocation", "jobqueue"):
    np.testing.assert_allclose(gd.load(f"{recipe}.zarr").joint_scores, expected, rtol=0, atol=1e-6)
print("Both recipes gave the uninterrupted fit's scores")
PYTHON
