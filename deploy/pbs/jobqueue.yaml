# Settings for dask_jobqueue.PBSCluster. Copy to ~/.config/dask/ and edit for your site.
jobqueue:
  pbs:
    name: dsspline-worker
    # One process a core: a process reads only one netCDF file at a time.
    cores: 8
    processes: 8
    memory: 16GiB
    walltime: "01:00:00"
    queue: null
    account: null
    resource-spec: null  # PBS Pro's is derived; for Torque write nodes=1:ppn=8,mem=16gb.
    interface: null  # The fast network, such as ib0.
    local-directory: $TMPDIR
    log-directory: dsspline-logs
    # PBS starts a job in the home folder, and workers must find the data by the same path.
    job-script-prologue: ['cd "$PBS_O_WORKDIR"']
    # Holds the TLS keys of security=True, so it must be on a file system that all nodes share.
    shared-temp-directory: .
    # The dashboards have no password: keep them off the network.
    worker-extra-args: ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    scheduler-options:
      dashboard_address: "127.0.0.1:8787"
