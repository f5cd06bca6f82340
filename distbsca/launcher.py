"""What a launcher says of this process, read without starting MPI."""

import os

# Size and rank, most specific first: mpiexec inside a SLURM step inherits the step's variables.
LAUNCHERS = (
    ("PMI_SIZE", "PMI_RANK"),
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def launched() -> tuple[int, int]:
    """The number of processes and the place of this one, according to the launcher."""
    for size, rank in LAUNCHERS:
        if os.environ.get(size, "").isdigit():
            place = os.environ.get(rank, "")
            return int(os.environ[size]), int(place) if place.isdigit() else 0
    return 1, 0
