#!/bin/bash
#SBATCH --job-name=dsspline-jupyter
#SBATCH --cpus-per-task=2
#SBATCH --mem=16G
#SBATCH --time=04:00:00
#SBATCH --output=dsspline-jupyter-%j.log
#
# Starts JupyterLab on a compute node, and writes how to reach it to dsspline-jupyter-JOB.txt:
#
#   LOGIN_HOST=login.example.org sbatch jupyter.sbatch [options of jupyter lab]
#
# Submit it with dsspline's environment active. A notebook that makes a SLURMCluster is its
# scheduler, so --mem bounds the solve.
set -euo pipefail

read -r jupyter_port dashboard_port JUPYTER_TOKEN < <(python - <<'PYTHON'
import secrets
import socket

with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
    print(a.getsockname()[1], b.getsockname()[1], secrets.token_hex(24))
PYTHON
)
# In the environment, the token shows neither in the list of processes nor in the job's log.
export JUPYTER_TOKEN
export DASK_JOBQUEUE__SLURM__SCHEDULER_OPTIONS__DASHBOARD_ADDRESS="127.0.0.1:$dashboard_port"
export DASK_DISTRIBUTED__DASHBOARD__LINK="http://127.0.0.1:{port}/status"

user=$(id -un)
instructions="dsspline-jupyter-$SLURM_JOB_ID.txt"
trap 'rm -f "$instructions"' EXIT
(umask 077 && cat > "$instructions") <<TEXT
On your own computer, open the tunnel:

  ssh -N -J $user@${LOGIN_HOST:-$SLURM_SUBMIT_HOST} $user@$(hostname) \\
    -L $jupyter_port:127.0.0.1:$jupyter_port -L $dashboard_port:127.0.0.1:$dashboard_port

JupyterLab:     http://127.0.0.1:$jupyter_port/lab?token=$JUPYTER_TOKEN
Dask dashboard: http://127.0.0.1:$dashboard_port/status (once a notebook has made a SLURMCluster)
TEXT
echo "To connect, read $PWD/$instructions"

python -m jupyterlab --no-browser --ip=127.0.0.1 --port="$jupyter_port" --port-retries=0 "$@"
