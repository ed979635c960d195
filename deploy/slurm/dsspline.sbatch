#!/bin/bash
#SBATCH --job-name=dsspline
#SBATCH --cpus-per-task=2
#SBATCH --mem=16G
#SBATCH --time=01:00:00
#SBATCH --output=dsspline-%j.log
#
# Runs one dsspline command on workers that dask-jobqueue starts as jobs of their own:
#
#   WORKER_JOBS=4 sbatch dsspline.sbatch fit 'L2/*.nc' ozone -o ozone.ss --checkpoint ozone.ckpt
#
# Submit it with dsspline's environment active and jobqueue.yaml in ~/.config/dask/. This job is
# the scheduler, so its --mem bounds the solve. If it runs out of time, submit the same line again.
set -euo pipefail

exec python - "$@" <<'PYTHON'
import os
import signal
import sys

from dask_jobqueue import SLURMCluster
from distributed import Client

from dsspline.cli import main

# Slurm ends a job with SIGTERM. Leaving by an exception cancels the workers' jobs too.
signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))

# security=True makes TLS keys for this run, without which nobody can join the cluster.
with SLURMCluster(security=True) as cluster, Client(cluster):
    cluster.scale(jobs=int(os.environ.get("WORKER_JOBS", "2")))
    main(sys.argv[1:], prog_name="dsspline")
PYTHON
