"""Writes over HTTP: `single` ratings, `batches`, and the `freshness` of the fit that follows."""

import time
from collections.abc import Iterator
from statistics import median

import numpy as np
import orjson

from benchmarks import rig
from benchmarks.datasets import public
from benchmarks.files import migrated, psycopg_copy, psycopg_executemany, sqlite_executemany
from benchmarks.report import print_table, run_parts
from tests.servers import rows

ALL_MODELS = "lli,lli3d,personal"
_BATCH = 10_000
_BATCHED_ROWS = 500_000


def single() -> None:
    body, table = '{"user":"<6040>","item":"<3706>","rating":3}', []
    for kind in rig.DATABASES:
        with rig.database(kind) as url, rig.empty_route() as empty:
            rig.load(url, public("ml-1m"))
            for models in ("lli", ALL_MODELS):
                rounds = []
                for _ in range(3):
                    with rig.service(url, models) as (api, _):  # so no fit runs beside the peer
                        peer = rig.wrk(empty, "/healthz").rate
                        rounds.append((peer, rig.wrk(api, "/v1/ratings", body, seconds=5).rate))
                peer, ours = np.median(rounds, axis=0)
                table.append((kind, models, f"{peer:,.0f}", f"{ours:,.0f}", f"{ours / peer:.0%}"))
    header = ["database", "refitting", "empty route, a second", "POSTs a second", "ratio"]
    print_table("Durable single-rating POSTs into MovieLens-1M", header, table)


def _batch_rows() -> Iterator[tuple[object, ...]]:
    """The bare driver gets parsed rows with integer keys, and one transaction for each batch."""
    triples = list(
        zip(*(column[:_BATCHED_ROWS].tolist() for column in public("ml-1m")), strict=True)
    )
    parts = [triples[start : start + _BATCH] for start in range(0, len(triples), _BATCH)]
    bodies = [orjson.dumps(rows(*[(str(u), str(i), r) for u, i, r in part])) for part in parts]
    dated = [[(*triple, 10**15) for triple in part] for part in parts]
    peers = {"SQLite": [sqlite_executemany], "PostgreSQL": [psycopg_executemany, psycopg_copy]}
    for kind, upserts in peers.items():
        with rig.database(kind) as url, rig.service(url) as (api, _):
            started = time.perf_counter()
            for body in bodies:
                api.post("/v1/ratings", content=body).raise_for_status()
            ours = len(triples) / (time.perf_counter() - started)
        for upsert in upserts:
            with rig.database(kind) as url:
                migrated(url)
                started = time.perf_counter()
                for part in dated:
                    upsert(url, part)
                bare = len(triples) / (time.perf_counter() - started)
            name = upsert.__name__.replace("_", " ")
            yield name, f"{bare:,.0f}", f"{ours:,.0f}", f"{ours / bare:.0%}"


def batches() -> None:
    header = ["bare upsert", "its rows a second", "POSTed rows a second", "ratio"]
    print_table(f"Batches of {_BATCH:,} ratings", header, _batch_rows())


def freshness() -> None:
    table = []
    for kind in rig.DATABASES:
        with rig.database(kind) as url:
            rig.load(url, public("ml-1m"))
            for models in ("lli", ALL_MODELS):
                with rig.service(url, models) as (api, _):
                    waits = [rig.seconds_to_new_fit(api) for _ in range(20)]
                table.append((kind, models, f"{median(waits):.2f}", f"{max(waits):.2f}"))
    header = ["database", "refitting", "median, s", "worst of 20, s"]
    print_table(
        "From one more rating on MovieLens-1M to a served lli fit, unprompted", header, table
    )


if __name__ == "__main__":
    run_parts({"single": single, "batches": batches, "freshness": freshness})
