#!/bin/bash
# Usage: sbatch submit.sh analyze study_1.tsv study_2.tsv --output results [other options]
#    or: sbatch submit.sh fit studies.zarr --output fit.zarr [other options]
#
# This job holds the driver and Dask's scheduler, and submits the worker jobs.
# EDIT: the driver's limits. Its time includes the workers' wait in the queue.
#SBATCH --time=08:00:00
#SBATCH --mem=8G
#SBATCH --cpus-per-task=1
#SBATCH --job-name=blast-driver
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# EDIT: a Python with blast-dask[slurm], at the same path on every node.
python=${BLAST_PYTHON:-python3}
# EDIT: the number of worker jobs: fixed, such as 4, or adaptive, such as 1:16.
jobs=${BLAST_JOBS:-4}
# EDIT: the folder with driver.py and jobqueue.yaml, if you submit from another.
folder=${BLAST_DEPLOY:-$PWD}

export DASK_CONFIG="$folder/jobqueue.yaml"
exec "$python" "$folder/driver.py" "$jobs" "$@"
