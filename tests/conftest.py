import pytest
from hypothesis import settings

from distbsca.parallel import simulate, world

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=[1, 2, 3, 8, pytest.param("real", marks=pytest.mark.mpi)])
def on_ranks(request):
    """Runs `program(comm)` on simulated ranks, or on the real ones under mpirun.

    Returns every rank's result, on every rank.
    """
    if request.param != "real":
        return lambda program: simulate(request.param, program)
    comm = world()
    return lambda program: comm.collect(program(comm))
