"""The whole service on PostgreSQL as the data grows, with `lli`.

`python -m benchmarks.scale [MILLIONS…]`; by default 1 and 10 million generated ratings, with a user
for every 100 of them and 100,000 items.
"""

import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path
from statistics import median

import polars as pl
import psutil

from benchmarks import rig
from benchmarks.datasets import generated
from benchmarks.files import command
from benchmarks.report import best_seconds, print_table
from tests.servers import Api, eventually
from unitrec.models import archive
from unitrec.store import fits
from unitrec.store.database import Store

ITEMS = 100_000
_CACHED_USERS = 10_000

Figures = dict[str, str]


def _import(url: str, ratings: int) -> Figures:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "ratings.csv")
        data = generated(ratings, ratings // 100, ITEMS)
        pl.DataFrame(list(data), ["user", "item", "rating"], orient="col").write_csv(file)
        del data
        limit = f"--max-bytes={file.stat().st_size}"
        seconds, peak = command(Path(folder), url, "import", "ratings", file, limit)
    return {"import, s": f"{seconds:.0f}", "import, peak MB": f"{peak:.0f}"}


def _megabytes(pid: int) -> float:
    return psutil.Process(pid).memory_info().rss / 1e6


def _peak_megabytes(pid: int) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def _refit(api: Api, times: int, users: int) -> None:
    for number in range(times):
        api.rate((number * 7_919 % users, 0, 1 + number % 5))
        api.refit()
        api.top(0)


def _serve(url: str, ratings: int) -> Figures:
    settings = {"database_url": url, "models": "lli", "api_key": rig.KEY}
    with rig.process("serve", "--port=0", "--no-refit", **settings) as server, server.api() as api:
        started = time.perf_counter()
        with rig.process("worker", **settings) as worker:
            eventually(lambda: api.model()["version"], 3_600)
            figures = {"worker's start to first fit, s": f"{time.perf_counter() - started:.1f}"}
            figures["first solve, s"] = f"{api.model()['seconds']:.2f}"
            waits = []
            for _ in range(5):
                time.sleep(1 + 2 * api.model()["seconds"])  # the task's rest after a fit
                waits.append(rig.seconds_to_new_fit(api))
            figures["a write to a new fit, s"] = f"{median(waits):.2f}"
            figures |= _queries(api, ratings // 100)
            pids = {"API": server.popen.pid, "worker": worker.popen.pid}
            _refit(api, 10, ratings // 100)
            before = {name: _megabytes(pid) for name, pid in pids.items()}
            _refit(api, 100, ratings // 100)
            for name, pid in pids.items():
                figures[f"{name}, MB → after 100 refits"] = (
                    f"{before[name]:.0f} → {_megabytes(pid):.0f}"
                )
            peak = _peak_megabytes(worker.popen.pid)
    return figures | {
        "worker's peak, MB (bytes a rating)": f"{peak:.0f} ({peak * 1e6 / ratings:.0f})"
    }


def _queries(api: Api, users: int) -> Figures:
    figures = {}
    rig.cache_users(api, _CACHED_USERS)
    for name, among in (("cached", _CACHED_USERS), ("any", users)):
        load = rig.wrk(api, f"/v1/recommendations?user=<{among}>", seconds=5, steady=True)
        figures[f"top 10, {name} user, p50 / p99 ms"] = f"{load.p50:.2f} / {load.p99:.2f}"
    return figures


def _saved_fit(url: str) -> Figures:
    with closing(Store(url)) as store, store.read() as tx:
        version = fits.stamps(tx, "lli")[0].version
        seconds = best_seconds(lambda: archive.load("lli", fits.read(tx, "lli", version)))
        size = len(fits.read(tx, "lli", version))
        disk = tx.exec_driver_sql("SELECT pg_database_size(current_database())").scalar_one()
    return {
        "saved fit, MB": f"{size / 1e6:.1f}",
        "loading it, s": f"{seconds:.3f}",
        "database, MB": f"{disk / 1e6:,.0f}",
    }


def main(millions: list[int]) -> None:
    columns = []
    for ratings in (size * 1_000_000 for size in millions):
        with rig.database("PostgreSQL") as url:
            columns.append(_import(url, ratings) | _serve(url, ratings) | _saved_fit(url))
    table = [[name, *(column[name] for column in columns)] for name in columns[0]]
    print_table("The service on PostgreSQL", ["", *(f"{m}M ratings" for m in millions)], table)


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or [1, 10])
