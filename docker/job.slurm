#!/bin/bash
# Run a case across as many time limits as it needs:    sbatch docker/job.slurm case.toml
# Untried on a real Slurm: it is tested only with stand-ins for srun and scontrol.
#SBATCH --job-name=fracfem
#SBATCH --ntasks=32
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# Five minutes before the limit the ranks get SIGUSR1, finish their step and write a checkpoint.
#SBATCH --signal=USR1@300
set -eu

# Activate the environment that has fracfem here.

case=${1:?usage: sbatch job.slurm CASE [OPTION]...}
shift
output=results/$(basename "$case" .toml)

# A run that fails ends the job here, so it is never queued again.
srun fracfem run "$case" --resume --output "$output" "$@"

if grep -q '"status": "stopped"' "$output/summary.json"; then
    scontrol requeue "$SLURM_JOB_ID"
fi
