# One worker job. dask-jobqueue reads this file; submit.sh points it here.
jobqueue:
  slurm:
    # EDIT: the size of a worker job. Its memory is divided among its processes.
    cores: 8
    processes: 4
    memory: 32GiB
    walltime: "04:00:00"
    # EDIT: your partition and account, or null for the site's defaults.
    queue: null
    account: null
    # EDIT: the network between the nodes, such as ib0, or null to let Dask choose.
    interface: null

    name: blast-worker
    death-timeout: 120
    job-script-prologue:
      # Dask's default returns each block's memory to the system, to be faulted in anew.
      - export MALLOC_TRIM_THRESHOLD_=67108864
      - export MALLOC_MMAP_THRESHOLD_=33554432
    worker-extra-args: [--no-dashboard, --dashboard-address, "127.0.0.1:0"]
    scheduler-options:
      dashboard: false
      dashboard_address: "127.0.0.1:0"
