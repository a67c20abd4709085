#!/bin/bash
# Run a case across as many time limits as it needs. The options are those of `fracfem run`.
#
#     sbatch docker/job.slurm case.toml [OPTION]...
#     sbatch --array=1-9 docker/job.slurm case.toml --set equation.alpha=0.%a
#
# In an array, %a stands for the task's number. SLURM_MPI_TYPE overrides the choice of srun's
# --mpi, and FRACFEM_LAUNCHER=mpiexec starts the ranks without srun.
#SBATCH --job-name=fracfem
#SBATCH --ntasks=32
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# Five minutes before the limit this script gets SIGUSR1, and passes it on to the ranks, which
# finish their step and write a checkpoint. Slurm cannot reach ranks that mpiexec has started.
#SBATCH --signal=B:USR1@300

# Activate the environment that has fracfem here, unless it is active when you call sbatch.

set -eu
: "${1:?usage: sbatch job.slurm CASE [OPTION]...}"
signalled= launched=
trap 'signalled=yes; [ -z "$launched" ] || kill -USR1 "$launched" 2>/dev/null || true' USR1

job=$SLURM_JOB_ID suffix=
if [ -n "${SLURM_ARRAY_TASK_ID:-}" ]; then
    # The last task's own number is that of the whole array.
    job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
    if [[ ${SLURM_ARRAY_TASK_COUNT:-1} -gt 1 && ${1##*/} != *%a* && $* != *directory=*%a* ]]; then
        suffix=_$SLURM_ARRAY_TASK_ID
    fi
    set -- "${@//"%a"/$SLURM_ARRAY_TASK_ID}"
fi

fracfem=$(command -v fracfem) ||
    { echo "error: fracfem is not on the PATH. Activate its environment in job.slurm." >&2; exit 2; }
python=$(dirname "$fracfem")/python3
[ -x "$python" ] || python=python3
plan=$(MPI4PY_RC_INITIALIZE=0 "$python" -P -m fracfem.cli.batch "$suffix" "$@")
plugin=${plan%%$'\n'*} output=${plan#*$'\n'}

read -ra launcher <<<"${FRACFEM_LAUNCHER:-srun}"
if [ "${launcher[0]}" = srun ]; then
    [ -z "$plugin" ] || export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-$plugin}
    export SLURM_KILL_BAD_EXIT=1  # the other ranks would wait for ever for one that has crashed
fi

status=0
if [ -z "$signalled" ]; then
    # In the background, since bash runs no trap while it waits for a command in the foreground.
    "${launcher[@]}" "$fracfem" run --resume --output="$output" "$@" &
    launched=$!
    while kill -0 "$launched" 2>/dev/null; do wait "$launched" || true; done
    wait "$launched" || status=$?
fi

if [ -z "$launched" ]; then
    again=yes
elif [ "$status" = 0 ]; then
    grep -q '"status": "stopped"' "$output/summary.json" && again=yes || again=
else
    # A failed run is never queued again. These statuses mean that the signal came before the
    # first step: it ended the ranks as they started, or gmsh, or the compiler.
    usr1=$(kill -l USR1)
    case $status in 130 | "$usr1" | $((128 + usr1))) again=$signalled ;; *) again= ;; esac
fi
[ -n "$again" ] || exit "$status"
scontrol requeue "$job"
