"""Started by mpiexec: runs a list of jobs, each on as many of the ranks as it names.

One start serves them all, since a start takes longer than a tiny job.
"""

import json
import sys
from contextlib import nullcontext, suppress
from pathlib import Path

from mpi4py import MPI

import oslalm_gpu as ol
from oslalm_gpu.cli.reconstruct import reconstruct_file
from oslalm_gpu.core.errors import RunError
from oslalm_gpu.core.messages import Listener, listening
from oslalm_gpu.distributed.mpi import MpiCommunicator
from tests.backends.cuda.standins import installed
from tests.support.jobs import SignalAt


def run_job(job, communicator):
    values, stop = job["values"], job.get("stop_at")
    last = stop and communicator.rank == communicator.size - 1
    with (
        installed(gpus=2) if values["device"] == "cuda" else nullcontext(),
        listening(SignalAt(stop) if last else Listener()),
        suppress(RunError) if stop else nullcontext(),
    ):
        reconstruct_file(Path(job["scan"]), Path(job["output"]), values, communicator)


def from_python(path, output):
    scan, settings = ol.read_scan(path), {"device": "cpu", "iterations": 6, "subsets": 3, "mpi": True}
    assert ol.reconstruct(scan, dry_run=True, **settings)["memory"]["ranks"] == MPI.COMM_WORLD.size
    result = ol.reconstruct(scan, **settings)
    assert (result.volume is None) == (MPI.COMM_WORLD.rank > 0)
    if result.volume is not None:
        ol.write_volume(output, result)


if __name__ == "__main__":
    world, everyone = MPI.COMM_WORLD, MpiCommunicator()
    groups = {size: world.Split(int(world.rank >= size)) for size in range(2, world.size + 1)}
    teams = {size: MpiCommunicator(group) for size, group in groups.items()}
    for job in json.loads(Path(sys.argv[1]).read_text()):
        if world.rank < job["ranks"]:
            run_job(job, teams[job["ranks"]])
        everyone.gather(None)
    from_python(Path(sys.argv[2]), Path(sys.argv[1]).with_name("python.h5"))
