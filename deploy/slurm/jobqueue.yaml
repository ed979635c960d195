# Settings for dask_jobqueue.SLURMCluster. Copy to ~/.config/dask/ and edit for your site.
jobqueue:
  slurm:
    name: dsspline-worker
    # One process a core: a process reads only one netCDF file at a time.
    cores: 8
    processes: 8
    memory: 16GiB
    walltime: "01:00:00"
    queue: null
    account: null
    interface: null  # The fast network, such as ib0.
    log-directory: dsspline-logs
    # Holds the TLS keys of security=True, so it must be on a file system that all nodes share.
    shared-temp-directory: .
    # The dashboards have no password: keep them off the network.
    worker-extra-args: ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    scheduler-options:
      dashboard_address: "127.0.0.1:8787"
