#!/usr/bin/env bash
# One solve with a few ranks on each node, and several threads in each rank:
#   sbatch hybrid.sbatch [COMMAND] [ARGUMENTS]
# COMMAND is anomaly (the default), regression, phase or subspace. Submit with the environment
# active, or from the folder that has .venv, or name the interpreter in PYTHON.
#
# Fill in the next two lines, and remove one # from each.
##SBATCH --account=ACCOUNT
##SBATCH --partition=PARTITION
#SBATCH --job-name=distbsca-hybrid
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=2
#SBATCH --cpus-per-task=4
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=%x-%j.log

# ---- The same in every script, so that each can be copied alone.
set -uo pipefail
python=${PYTHON:-python3}
[[ -z ${PYTHON:-}${VIRTUAL_ENV:-} && -x .venv/bin/python ]] && python=$PWD/.venv/bin/python
export OMP_NUM_THREADS=${SLURM_CPUS_PER_TASK:-1}
job=$SLURM_JOB_ID
[[ -n ${SLURM_ARRAY_JOB_ID:-} ]] && job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
out=results/${job%_*}
checkpoint=checkpoints/${job%_*}

# Sets `command` and `arguments`. The user's --out and --checkpoint replace the folders above.
take_arguments() {
    command=anomaly arguments=()
    [[ ${1:-} =~ ^(anomaly|regression|phase|subspace)$ ]] && command=$1 && shift
    while (($#)); do
        case $1 in
            --out=*) out=${1#*=} ;;
            --checkpoint=*) checkpoint=${1#*=} ;;
            --out) out=${2:?--out needs a folder} && shift ;;
            --checkpoint) checkpoint=${2:?--checkpoint needs a folder} && shift ;;
            *) arguments+=("$1") ;;
        esac
        shift
    done
}

# The restart runs this script again, and the solver resumes from its checkpoint.
requeue() {
    if ((${SLURM_RESTART_COUNT:-0} < ${MAX_RESTARTS:-100})); then
        echo "Requeuing job $job: $1" >&2
        scontrol requeue "$job"
    else
        echo "Not requeuing job $job after ${SLURM_RESTART_COUNT:-0} restarts: $1" >&2
    fi
    exit 75
}

# solve SUBFOLDER [SRUN FLAGS] returns the solver's status.
solve() {
    srun --mpi="${SLURM_MPI_TYPE:-pmi2}" --kill-on-bad-exit=1 --cpus-per-task="$OMP_NUM_THREADS" \
        "${@:2}" "$python" -m "distbsca.$command" --out="$out$1" --checkpoint="$checkpoint$1" \
        ${arguments[@]+"${arguments[@]}"}
    local status=$?
    case $status in
        0 | 2 | 3) ;;
        75) requeue "the solver was signalled and saved its state" ;;
        # The ranks may notice a lost node minutes before SLURM does, and the job would just fail.
        *) timeout --kill-after=5 60 srun --mpi=none --overlap --ntasks="$SLURM_JOB_NUM_NODES" \
            --ntasks-per-node=1 true || requeue "a node does not answer" ;;
    esac
    return "$status"
}
# ----

take_arguments "$@"
solve ""
