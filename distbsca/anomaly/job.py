"""The command's work: read, deal out the rows, solve, write and report."""

from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

from scipy import sparse

from distbsca.anomaly import example
from distbsca.anomaly.api import solve
from distbsca.anomaly.network import deal_network, read_network
from distbsca.anomaly.options import STARTS, Options
from distbsca.anomaly.results import Decomposition, largest_first, load, write_files
from distbsca.engine import command
from distbsca.engine.progress import progress
from distbsca.errors import InputError
from distbsca.parallel import Comm
from distbsca.parallel.layout import allgather_matrices

_SHOWN = 5


def run(arguments: Namespace, comm: Comm) -> Decomposition:
    options = {field.name: getattr(arguments, field.name) for field in fields(Options)}
    network = truth = None
    with comm.together():
        Options(**options)
        start: Any = arguments.start if arguments.start in STARTS else load(arguments.start)
        if arguments.loads is None and arguments.routing is not None:
            raise InputError("--routing needs a file of link loads too")
        if comm.rank == 0 and arguments.loads is None:
            network, truth = example.generate(arguments.seed)
    if arguments.loads is None:
        network = deal_network(comm, network)
    else:
        network = read_network(comm, arguments.loads, arguments.routing)
    Y, D, names = network.Y, network.D, network.names
    if D is None:
        paths = sparse.eye_array(len(names.links), format="csc")
    else:
        paths = sparse.vstack(allgather_matrices(comm, sparse.csc_array(D != 0)), format="csc")

    talk = comm.rank == 0 and not arguments.quiet
    with progress(talk) as callback:
        result = solve(
            Y,
            D,
            **options,
            start=start,
            callback=callback,
            checkpoint=arguments.checkpoint,
            comm=comm,
        )
    whole = result.gather(comm)
    extra = {"inputs": {"loads": arguments.loads, "routing": arguments.routing}}
    if whole and truth is not None:
        extra["score"] = example.score(whole.S, truth)

    def write(folder: Path) -> None:
        assert whole and names
        write_files(folder, whole, names, paths, extra)

    command.save(comm, arguments.out, write)
    if talk and whole and names:
        command.say(command.describe(whole))
        command.say(f"rank {whole.history[-1].details['rank']}, {whole.S.nnz} nonzeros in S")
        for flow, time, size in zip(
            *(part[:_SHOWN] for part in largest_first(whole.S)), strict=True
        ):
            command.say(f"  {size:+11.4g}  flow {names.flows[flow]}  at {names.times[time]}")
        if "score" in extra:
            command.say(example.describe(extra["score"]))
        command.say(f"results are in {arguments.out}" if arguments.out else "--out DIR keeps them")
    return result
