#!/bin/bash
# Starts a one-node Slurm on loopback and runs the files of this folder through it: made-up
# granules to a finished map, and JupyterLab to a login that needs its token.
#
# Run it as root on Linux, with an environment active that has dsspline, dask-jobqueue,
# cryptography and jupyterlab. Debian packages: slurmctld slurmd slurm-client munge iproute2.
set -euo pipefail
here=$(dirname "$(realpath "$0")")

# In namespaces of its own, nothing can reach this Slurm, and all its processes end with it.
if [[ ${1:-} != --isolated ]]; then
    exec unshare --net --uts --pid --fork --kill-child --mount-proc \
        timeout --foreground 900 bash "$here/$(basename "$0")" --isolated
fi

work=$(mktemp -d)
finish() {
    local status=$?
    if ((status)); then tail -n 40 "$work"/{.,slurm,dsspline-logs}/*.{log,err} 2>/dev/null || true; fi
    rm -rf "$work"
    exit "$status"
}
trap finish EXIT
trap 'exit 143' TERM
cd "$work"

wait_until() {
    for _ in $(seq 1500); do
        if "$@"; then return; fi
        sleep 0.2
    done
    echo "Gave up waiting for: $*" >&2
    return 1
}
node_is_idle() { [[ $(sinfo --noheader --format=%T 2>/dev/null) == idle ]]; }
queue_is_empty() { [[ -z $(squeue --noheader "$@") ]]; }

run_job() {
    local job
    job=$(sbatch --parsable "$@")
    wait_until queue_is_empty --jobs="$job"
    cat "dsspline-$job.log"
    [[ $(squeue --noheader --states=all --jobs="$job" --format=%T) == COMPLETED ]]
}

start_slurm() {
    hostname localhost
    ip link set lo up
    ip address add 127.0.0.2/8 dev lo  # Slurm resolves no address while 127.0.0.1 is the only one.
    chmod 755 "$work"
    mkdir -p slurm/{state,spool}
    local dir=$work/slurm
    export SLURM_CONF=$dir/slurm.conf
    sed "s|@FOLDER@|$dir|" "$here/one-node.conf" > "$SLURM_CONF"
    mungekey --create --keyfile="$dir/key"
    munged --foreground --socket="$dir/munge" --key-file="$dir/key" \
        --pid-file="$dir/munge.pid" --seed-file="$dir/seed" 2> "$dir/munged.log" &
    wait_until test -S "$dir/munge"
    slurmctld -D 2> "$dir/slurmctld.log" &
    slurmd -D 2> "$dir/slurmd.log" &
    wait_until node_is_idle
}

start_slurm
export DASK_CONFIG=$here/jobqueue.yaml WORKER_JOBS=2 JUPYTER_RUNTIME_DIR=$work/jupyter
export DASK_JOBQUEUE__SLURM__INTERFACE=lo DASK_JOBQUEUE__SLURM__MEMORY=2GiB
export DASK_JOBQUEUE__SLURM__CORES=1 DASK_JOBQUEUE__SLURM__PROCESSES=1

jupyter_job=$(sbatch --parsable "$here/jupyter.sbatch" --allow-root)
python -c 'from dsspline.datasets import write_granules; write_granules("L2", days=2)'
run_job "$here/dsspline.sbatch" fit 'L2/*.nc' ozone --where 'qa_value >= 0.5' --knots 300 \
    --checkpoint ozone.ckpt -o ozone.ss
grep --quiet 'Registered to: *tls://127.0.0.1' dsspline-logs/*.err
WORKER_JOBS=1 run_job "$here/dsspline.sbatch" grid ozone.ss --step 2 -o map.nc
python "$here/check_results.py" map.nc "dsspline-jupyter-$jupyter_job.txt"
scancel "$jupyter_job"
wait_until queue_is_empty
echo "Slurm ran the shipped files to a finished map."
