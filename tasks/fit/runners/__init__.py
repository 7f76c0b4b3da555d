"""Where independent pieces of work run: in this process, on a pool of processes, or on a Dask cluster.

A worker is sent a function and its argument, and sends back the result. It needs no access to the data files, the
output folder or the Prefect server.
"""

from .choice import Runner, RunnerKind
from .workers import Workers

__all__ = ["Runner", "RunnerKind", "Workers"]
