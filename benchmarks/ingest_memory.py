"""Peak memory and time to ingest 12 columns of a simulated 2 GB file with 2,700 columns, NSDUH's shape.

Usage: python benchmarks/ingest_memory.py [FORMAT ...]   (tsv, tsv.gz, untidy.tsv, xpt, dta; default: all)

Each file is written to a temporary folder, read in a process of its own, and deleted. Needs Linux or macOS.
"""

import gzip
import resource
import struct
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat

from svybayes.study import Study, parse
from svybayes.tasks.ingest.stage import ingest

COLUMNS, BYTES, BLOCK_ROWS = 2_700, 2_000_000_000, 500
NAMES = [f"V{number}" for number in range(COLUMNS)]
WANTED = NAMES[:: COLUMNS // 12]
FORMATS = ("tsv", "tsv.gz", "untidy.tsv", "xpt", "dta")


def write(path: Path) -> None:
    """One block of rows, repeated until the file is big enough."""
    codes = np.random.default_rng(1).choice([1, 2, 91, 99, 991, 9999], (BLOCK_ROWS, COLUMNS))
    block = pd.DataFrame(codes, columns=pd.Index(NAMES))
    tail = b""
    if path.suffix == ".xpt":
        pyreadstat.write_xport(block.astype(float), str(path), file_format_version=5)  # pyright: ignore[reportArgumentType]
        content = path.read_bytes()
        start = content.index(b"HEADER RECORD*******OBS") + 80
        head, body = content[:start], content[start:]
    elif path.suffix == ".dta":
        block.astype(float).to_stata(path, write_index=False, version=114)
        content = path.read_bytes()
        head, body = content[: -8 * codes.size], content[-8 * codes.size :]
        head = head[:6] + struct.pack("<i", BLOCK_ROWS * (BYTES // len(body) + 1)) + head[10:]
    else:
        head, _, body = block.to_csv(sep="\t", index=False).encode().partition(b"\n")
        head += b"\n"
        tail = b"Source: simulated\n" if "untidy" in path.name else b""  # forces the slower parser
    repeats = BYTES // len(body) + 1
    if path.suffix == ".gz":
        head, body = gzip.compress(head), gzip.compress(body)
    with path.open("wb") as file:
        file.writelines([head, *[body] * repeats, tail])


def measure(path: Path) -> None:
    analyses = [{"name": "a", "formula": "V0 ~ 1"}]
    study = parse(Study, {"name": "wide", "data": {"files": [path.name]}, "analyses": analyses}, "benchmark")
    seconds, rows = [], 0
    for _ in range(2):
        start = time.perf_counter()
        rows = len(ingest(study, data_dir=path.parent, warehouse_dir=path.parent / "warehouse", columns=WANTED).frame)
        seconds.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"{path.name}: {rows:,} rows, peak {peak / 1e6:.0f} MB, {seconds[0]:.0f} s, rerun {seconds[1]:.1f} s")


def main(arguments: list[str]) -> None:
    if arguments[:1] in (["--write"], ["--measure"]):
        (write if arguments[0] == "--write" else measure)(Path(arguments[1]))
        return
    for extension in arguments or FORMATS:
        with tempfile.TemporaryDirectory() as folder:
            for step in ("--write", "--measure"):
                subprocess.run([sys.executable, __file__, step, f"{folder}/wide.{extension}"], check=True)


if __name__ == "__main__":
    main(sys.argv[1:])
