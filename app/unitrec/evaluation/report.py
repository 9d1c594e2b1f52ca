"""The result of an evaluation, as JSON and as a table."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from rich import box
from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from unitrec.evaluation.metrics import LIST_LENGTH, Scores, mean, root_mean_square

LABELS = {
    "rmse": "RMSE",
    "mae": "MAE",
    "raw_rmse": "raw RMSE",
    "raw_mae": "raw MAE",
    "ndcg": f"nDCG@{LIST_LENGTH}",
    "coverage": "coverage",
    "fit_seconds": "fit seconds",
}


class Summary(NamedTuple):
    mean: float
    deviation: float
    folds: list[float]

    def __str__(self) -> str:
        form = ".3f" if self.mean < 1e4 else ".2e"
        return f"{self.mean:{form}} ± {self.deviation:{form}}"


@dataclass
class Report:
    """A Rich console prints it as a table."""

    ratings: int
    users: int
    items: int
    folds: int
    liked: float  # the lowest rating that counts as a hit in a list
    scores: dict[str, dict[str, list[float]]] = field(default_factory=dict)  # by model and metric
    traces: dict[str, list[float]] = field(default_factory=dict)  # of the first fold
    notes: dict[str, str] = field(default_factory=dict)

    def add(self, model: str, fold_scores: Scores) -> None:
        by_metric = self.scores.setdefault(model, {})
        for metric, value in fold_scores.items():
            by_metric.setdefault(metric, []).append(value)

    def summary(self, model: str, metric: str) -> Summary | None:
        """None where the metric does not apply, or no fold had a user to judge lists by."""
        folds = self.scores[model].get(metric)
        if not folds:
            return None
        centre = mean(np.array(folds))
        return Summary(centre, root_mean_square(np.array(folds) - centre), folds)

    def as_json(self) -> dict[str, Any]:
        counts = {"ratings": self.ratings, "users": self.users, "items": self.items}
        models = [self._model_json(model) for model in self.scores]
        return counts | {
            "folds": self.folds,
            "liked": self.liked,
            "models": models,
            "notes": self.notes,
        }

    def __rich_console__(self, *_: object) -> Iterator[RenderableType]:
        yield Text(
            f"{self.ratings:,} ratings by {self.users:,} users of {self.items:,} items; "
            f"mean ± deviation over {self.folds} folds"
        )
        yield self._table("rmse", "mae", "raw_rmse", "raw_mae")
        yield self._table("ndcg", "coverage", "fit_seconds")
        yield Text(
            f"Raw errors are before clamping. A list's hits are rated {self.liked:g} or more."
        )
        for model, note in self.notes.items():
            yield Text(f"{model} {note}")

    def _model_json(self, model: str) -> dict[str, Any]:
        summaries = {metric: self.summary(model, metric) for metric in LABELS}
        metrics = {metric: found and found._asdict() for metric, found in summaries.items()}
        return {"model": model, **metrics, "trace": self.traces.get(model)}

    def _table(self, *metrics: str) -> Table:
        table = Table("model", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for metric in metrics:
            table.add_column(LABELS[metric], justify="right")
        for model in self.scores:
            summaries = [self.summary(model, metric) for metric in metrics]
            if any(summaries):
                table.add_row(model, *(str(summary or "–") for summary in summaries))
        return table
