"""Run a query over one table, `frame`: here, or in a process of its own with limits on time and memory.

DuckDB's memory limit does not cover functions such as `repeat`, and it cannot be interrupted inside `levenshtein`.
"""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import duckdb
import pyarrow as pa

from ...errors import InputError
from .connections import OFFLINE, SANDBOX, sandbox

SECONDS, SECONDS_A_MILLION_ROWS = 5, 20  # of processor time
MEMORY, MEMORY_A_BYTE = 3 * 2**29, 10
RESULT, RESULT_A_ROW = 2**24, 1_000  # bytes, beyond the size of the columns that go in
_REMEDY = "Simplify it, or compute the variable beforehand and put it in a data file."


def run(query: str, frame: pa.Table, *, apart: bool) -> pa.Table:
    """Run the query, in a process of its own if `apart` is set.

    Raises duckdb.Error. If a limit is broken, it raises an InputError whose text continues a sentence that starts with
    the expression.
    """
    if apart:
        return _run_apart(query, frame)
    with sandbox() as connection:
        connection.register("frame", frame)
        return pa.table(connection.sql(query).arrow())


def _run_apart(query: str, frame: pa.Table) -> pa.Table:
    limits = {
        "seconds": SECONDS + round(SECONDS_A_MILLION_ROWS * len(frame) / 1e6),
        "memory": MEMORY + MEMORY_A_BYTE * frame.nbytes,
        "result": RESULT + RESULT_A_ROW * len(frame) + frame.nbytes,
    }
    request = json.dumps({"config": OFFLINE, "setup": SANDBOX, "query": query, **limits})
    frame = frame.replace_schema_metadata({"request": request})
    message = pa.BufferOutputStream()
    with pa.ipc.new_stream(message, frame.schema) as writer:
        writer.write_table(frame)
    path = os.pathsep.join(folder for folder in sys.path if folder)
    settings = {"PYTHONPATH": path, "ARROW_DEFAULT_MEMORY_POOL": "system", "OPENBLAS_NUM_THREADS": "1"}
    slow = InputError(f"takes longer than its limit of {limits['seconds']} seconds. {_REMEDY}")
    try:
        done = subprocess.run(
            [sys.executable, "-P", str(Path(__file__).with_name("worker.py"))],
            input=memoryview(message.getvalue()).cast("B"),
            capture_output=True,
            env=os.environ | settings,
            timeout=20 * limits["seconds"],  # for a system that has no limit on processor time
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise slow from None
    if done.returncode == 0:
        return pa.ipc.open_stream(done.stdout).read_all()
    kind, _, detail = done.stdout.decode(errors="replace").partition("\n")
    if kind == "error":
        raise duckdb.Error(detail)
    if kind == "result":
        raise InputError(f"gives more than its limit of {limits['result'] >> 20:,} MB of values. {_REMEDY}")
    if -done.returncode == getattr(signal, "SIGXCPU", None):
        raise slow
    if kind == "memory" or done.returncode < 0:
        raise InputError(f"needs more than its limit of {limits['memory'] / 2**30:.1f} GB of memory. {_REMEDY}")
    raise OSError(f"The process that evaluates expressions failed: {done.stderr.decode(errors='replace')[-500:]}")
