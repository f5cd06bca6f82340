"""Find the ranks of this job, and notice a launcher that does not match the MPI library."""

import sys
from typing import Any

from distbsca.errors import InputError
from distbsca.launcher import launched
from distbsca.parallel.comm import Comm


def world() -> Comm:
    """All ranks of this job: a single one outside a launcher, or with no MPI library."""
    processes, _ = launched()
    try:
        from distbsca.parallel.mpi import MPI, MpiComm
    except (ImportError, RuntimeError) as error:  # RuntimeError: mpi4py found no library
        if processes == 1:
            return Comm()
        raise InputError(
            f"{processes} processes were launched, but mpi4py cannot load an MPI library "
            f"({str(error).splitlines()[0]}). Load your site's MPI, or install the mpich package"
        ) from None
    if MPI.COMM_WORLD.Get_size() > 1:
        return MpiComm(MPI.COMM_WORLD)
    if processes > 1:
        raise InputError(
            f"{processes} processes were launched, but MPI sees each as a job of its own, so the "
            "launcher does not match the MPI library. Use `srun --mpi=pmi2`, or the mpirun that "
            "came with the library"
        )
    return Comm()


def as_comm(comm: Any) -> Comm:
    """Accept None for a single process, a `Comm`, or an mpi4py communicator."""
    if comm is None:
        return Comm()
    if isinstance(comm, Comm):
        return comm
    MPI = sys.modules.get("mpi4py.MPI")
    if MPI is None or not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise InputError(
            f"comm must be an mpi4py communicator or a distbsca.parallel.Comm, not {comm!r}"
        )
    from distbsca.parallel.mpi import MpiComm

    return MpiComm(comm)
