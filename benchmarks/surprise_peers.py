"""Surprise's algorithms, with the settings of the paper's comparison."""

from functools import partial

import surprise

from benchmarks.datasets import Triples

_NEIGHBOURS = {"k": 25, "min_k": 5, "sim_options": {"name": "cosine"}, "verbose": False}

ALGORITHMS = {
    "NormalPredictor": surprise.NormalPredictor,
    "BaselineOnly": partial(surprise.BaselineOnly, verbose=False),
    "SVD": partial(surprise.SVD, random_state=0),
    "NMF": partial(surprise.NMF, random_state=0),
    "CoClustering": partial(surprise.CoClustering, random_state=0),
    "SlopeOne": surprise.SlopeOne,
    "KNNBasic": partial(surprise.KNNBasic, **_NEIGHBOURS),
    "KNNWithMeans": partial(surprise.KNNWithMeans, **_NEIGHBOURS),
    "KNNWithZScore": partial(surprise.KNNWithZScore, **_NEIGHBOURS),
    "KNNBaseline": partial(surprise.KNNBaseline, **_NEIGHBOURS),
    "SVD++": partial(surprise.SVDpp, random_state=0, cache_ratings=True),
}


def rows_of(ratings: Triples) -> list[tuple[int, int, float]]:
    return list(zip(*(column.tolist() for column in ratings), strict=True))


def trainset(ratings: Triples, scale: tuple[float, float]) -> surprise.Trainset:
    rows = [(*row, None) for row in rows_of(ratings)]
    return surprise.Dataset(surprise.Reader(rating_scale=scale)).construct_trainset(rows)
