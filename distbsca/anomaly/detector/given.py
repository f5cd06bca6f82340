"""With both weights given: solve on the loads as they are, and rate the cells of S."""

import numpy as np
from scipy import sparse

from distbsca.anomaly.detector.baseline import link_levels
from distbsca.anomaly.detector.flows import column_sums, stand_ins
from distbsca.anomaly.detector.outcome import Outcome
from distbsca.anomaly.detector.runs import find_runs, row_of_entries
from distbsca.anomaly.detector.settings import Settings
from distbsca.anomaly.network import Network
from distbsca.anomaly.results import Decomposition
from distbsca.parallel import Comm
from distbsca.parallel.layout import allgather_matrices

_MOST_CELLS = 1 << 20  # that every rank holds a copy of


def rate(
    comm: Comm, network: Network, first: int, solved: Decomposition, settings: Settings
) -> Outcome:
    """Collective."""
    Y, D = network.Y, network.D
    usable = ~np.isnan(Y)
    levels = link_levels(comm, Y, Y, settings.noise)
    if D is None:
        clarity = 1 / np.concatenate(comm.allgather(levels))
        twins = np.arange(clarity.size)
    else:
        clarity = np.sqrt(column_sums(comm, D, levels**-2.0, squared=True))
        twins = stand_ins(comm, D, first, usable.any(axis=1))
    own = sparse.csr_array(solved.S, copy=True)
    heights, most = np.abs(own.data) * clarity[row_of_entries(own)], _MOST_CELLS // comm.size
    bar = comm.max(np.partition(heights, -most)[-most] if own.nnz > most else 0)
    own.data[heights < bar] = 0
    own.eliminate_zeros()
    S = sparse.csr_array(sum(allgather_matrices(comm, own)))
    S.sort_indices()
    return Outcome(
        parts=solved,
        trend=np.zeros((len(Y), 1)),
        curves=sparse.csr_array((1, Y.shape[1])),
        runs=find_runs(S, S.data * clarity[row_of_entries(S)]),
        usable=usable,
        levels=levels,
        stand_ins=twins,
        notices=[],
        choices={"automatic": False},
    )
