#!/usr/bin/env bash
# Trains on Slurm with a rank for each GPU, and continues the run if it exists: sbatch --nodes N train.sbatch RUN CONFIG [FLAGS]
#SBATCH --job-name=chunkwise
#SBATCH --ntasks-per-node=8
#SBATCH --gpus-per-node=8
#SBATCH --cpus-per-task=8
#SBATCH --time=24:00:00
# On SIGTERM the ranks finish their step and save.
#SBATCH --signal=TERM@300
set -euo pipefail

run=${1:?name the run directory, and then the config}
shift
[[ -e $run/config.yaml ]] && set -- "$@" --resume
# Every rank sees all GPUs of its machine, which lets NCCL use the links between them, and takes the one of its own number.
exec srun --mpi=pmix --kill-on-bad-exit --gpu-bind=none chunkwise train "$@" --out "$run" --device cuda
