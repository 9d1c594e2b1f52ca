"""Fit and score each model, and two baselines, on each fold."""

import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import Progress

from unitrec.errors import InvalidRequest
from unitrec.evaluation.folds import Fold, split
from unitrec.evaluation.metrics import LIST_LENGTH, Lists, Scores, default_liked, errors, mean
from unitrec.evaluation.report import Report
from unitrec.models import MODELS
from unitrec.models.base import NothingToFit, Predicts
from unitrec.models.dataset import Features
from unitrec.models.keys import first_not_in
from unitrec.models.rater import Rater, clamp
from unitrec.models.shelves import Shelf
from unitrec.records import ModelName, Scale, check_rating
from unitrec.tensor.arrays import Floats, Ints

_PREDICTING = [name for name, model in MODELS.items() if issubclass(model, Predicts)]


def evaluate(
    users: Ints,
    items: Ints,
    values: Floats,
    *,
    features: Mapping[int, Features] | None = None,
    scale: Scale | None = None,
    models: Sequence[ModelName] = (),
    folds: int = 5,
    liked: float | None = None,
) -> Report:
    """Cross-validate `models` (by default, all) on ratings in file order, with small integer keys.

    Of a pair that is rated twice, the later row counts. A terminal shows progress on stderr.
    Raises `InvalidRequest` for what cannot be evaluated.
    """
    users, items, values = _last_of_each_pair(users, items, values)
    _check(values, scale, models, folds, liked)
    if liked is None:
        low, high = (scale.min, scale.max) if scale else (values.min(), values.max())
        liked = default_liked(float(low), float(high))
    names, catalogue = list(dict.fromkeys(models or _PREDICTING)), np.unique(items).astype(np.int32)
    report = Report(len(values), len(np.unique(users)), len(catalogue), folds, liked)
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task("Splitting", total=folds * len(names))
        parts = split(users, items, values, folds, scale, features)
        for number, fold in enumerate(parts, 1):
            for name in names:
                progress.update(task, description=f"Fold {number} of {folds}: {name}")
                _add_model(report, name, fold, scale, Lists(liked, catalogue))
                progress.advance(task)
            report.add("global mean", _global_mean(fold))
            report.add("most rated first", _most_rated_first(fold, Lists(liked, catalogue)))
    return report


def _add_model(
    report: Report, name: ModelName, fold: Fold, scale: Scale | None, lists: Lists
) -> None:
    started = time.perf_counter()
    try:
        fit = MODELS[name].fit(fold.train)
    except NothingToFit as reason:
        report.notes[name] = f"left out: {reason}"
        return
    seconds = time.perf_counter() - started
    assert isinstance(fit, Predicts)
    report.add(name, _served_scores(fit, fold, scale, lists) | {"fit_seconds": seconds})
    if not fit.converged:
        report.notes[name] = "did not converge on every fold"
    if trace := fit.details().get("trace"):
        report.traces.setdefault(name, trace)


def _served_scores(fit: Predicts[Any], fold: Fold, scale: Scale | None, lists: Lists) -> Scores:
    shelf, parts = Shelf.of(lists.catalogue), []
    for case in fold.cases():
        rater = Rater(fit, case.history)
        parts.append(rater.predict(case.items).raw)
        if lists.judges(case):
            lists.add(case, rater.recommend(shelf, LIST_LENGTH).items)
    raw = np.concatenate(parts)
    return errors(raw, clamp(raw, fit, scale), fold.test_rows.data) | lists.scores()


def _global_mean(fold: Fold) -> Scores:
    guess = np.full(fold.test_rows.nnz, mean(fold.train_rows.data))
    return errors(guess, guess, fold.test_rows.data)


def _most_rated_first(fold: Fold, lists: Lists) -> Scores:
    support = np.bincount(fold.train_rows.indices, minlength=fold.train_rows.shape[1])
    order = lists.catalogue[np.argsort(-support[lists.catalogue], kind="stable")]
    for case in filter(lists.judges, fold.cases()):
        lists.add(case, first_not_in(order, case.history.items, LIST_LENGTH))
    return lists.scores()


def _last_of_each_pair(users: Ints, items: Ints, values: Floats) -> tuple[Ints, Ints, Floats]:
    pairs = users.astype(np.int64) << 32 | items.astype(np.int64)
    kept = np.sort(len(pairs) - 1 - np.unique(pairs[::-1], return_index=True)[1])
    return users[kept], items[kept], values[kept].astype(np.float64)


def _check(
    values: Floats, scale: Scale | None, models: Sequence[str], folds: int, liked: float | None
) -> None:
    if unknown := [name for name in models if name not in MODELS]:
        raise InvalidRequest(f"There is no model {unknown[0]!r}; choose from {', '.join(MODELS)}.")
    if folds < 2:
        raise InvalidRequest(f"Cross-validation needs at least 2 folds, not {folds}.")
    if len(values) < folds:
        raise InvalidRequest(f"{folds} folds need {folds} ratings or more, not {len(values)}.")
    if liked is not None and not math.isfinite(liked):
        raise InvalidRequest(f"The lowest liked rating must be a finite number, not {liked}.")
    if scale is None and values.min() <= 0:
        raise InvalidRequest("Some ratings are not above zero; declare --scale=MIN:MAX.")
    try:
        check_rating(values.min(), scale)
        check_rating(values.max(), scale)
    except ValueError as error:
        raise InvalidRequest(f"The rating {error}.") from None
