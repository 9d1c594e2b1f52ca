"""One user's history, seen in several ways: each view gives each of their items a weight."""

import math
from typing import NamedTuple

import numpy as np

from unitrec.models.keys import among
from unitrec.models.next import amounts, liking
from unitrec.models.next.signals import Signals
from unitrec.models.timeline import RATING, Timeline
from unitrec.tensor.arrays import Bools, Floats, Ints

RECENT = 1000  # rows
VIEWS = ("moment", "steps", "long")
HABITS = ("own", "count", "share", "pause", "age", "return", "amount")
CONTEXT = ("rows", "empty", "moment", "visit", "pause", "absence", "repeats", "span")
HOUR = 3600e6
_SHARES = np.array([0.5, 1.5, 1.5], np.float32)


class Views(NamedTuple):
    items: Ints  # distinct, the latest last, without those that are disliked or newer than the fit
    weights: Floats  # (VIEWS, items)
    emphasis: Floats  # (items,) all views in one
    habits: Floats  # (HABITS, items) what speaks for taking one again; 0 without an event
    context: Floats  # (CONTEXT,)
    spurned: Ints  # ascending


def view(signals: Signals, timeline: Timeline) -> Views:
    spurned = _spurned(signals, timeline)
    items, types, values, times = timeline
    if len(spurned):
        kept = ~among(items, spurned)
        items, types, values, times = items[kept], types[kept], values[kept], times[kept]
    context = np.zeros(len(CONTEXT), np.float32)
    if not len(items):
        context[CONTEXT.index("empty")] = 1
        none = np.zeros((len(VIEWS) + len(HABITS), 0), np.float32)
        return Views(items, none[: len(VIEWS)], none[0], none[len(VIEWS) :], context, spurned)
    total, blank = len(items), len(signals.support) - 1
    items = np.minimum(items[-RECENT:], blank, dtype=np.intp)
    types, values, times = types[-RECENT:].astype(np.intp), values[-RECENT:], times[-RECENT:]
    count = len(items)

    # The rows of a moment are equally far back: behind those that are newer, and a part of itself.
    ends = times.searchsorted(times, "right")
    newer = count - ends
    hours = (times[-1] - times) / HOUR
    rows = np.empty((len(VIEWS), count))
    rows[0], rows[1] = newer == 0, 0.7**newer
    rows[2] = 0.98**newer
    rows[1] /= 1 + 0.3 * (ends - times.searchsorted(times) - 1)
    sums = rows.sum(axis=1)
    events = types != RATING
    excess = _excess(signals, items, types, values, events)
    rows *= signals.type_worths.take(types) * np.exp(excess)
    rows /= sums[:, None]

    slots, places = np.empty(blank + 1, np.intp), np.arange(count)
    slots[items] = places
    last = slots.take(items)  # of each row's item, since the last write stays
    latest = ((last == places) & (items != blank)).nonzero()[0]
    weights = np.array([np.bincount(last, row) for row in rows], np.float32).take(latest, axis=1)

    ages = np.interp(times.take(latest), signals.clock_times, signals.clock_ages, right=0)
    habits = np.zeros((len(HABITS), len(latest)), np.float32)
    if events.any():
        repeats = np.bincount(last, events).take(latest)
        moments = np.count_nonzero(ends == places + 1)
        habits[0], habits[1], habits[2] = 1, np.log1p(repeats), np.minimum(repeats / moments, 1)
        habits[3], habits[4] = np.log(hours.take(latest) + 0.01), np.log(ages + 1e-3)
        habits[5], habits[6] = signals.type_returns.take(types.take(latest)), excess.take(latest)
        habits *= repeats > 0
    moment = int(sums[0])
    context[:] = (
        math.log1p(total),
        0,
        math.log(moment),
        math.log(np.count_nonzero(hours < 1)),
        math.log(hours[-moment - 1] + 1e-3) if moment < count else 0,
        math.log(np.interp(times[-1], signals.clock_times, signals.clock_ages, right=0) + 1e-3),
        1 - len(latest) / max(int(np.count_nonzero(items != blank)), 1),
        math.log(hours[count // 2] + 0.01),
    )
    return Views(items.take(latest), weights, _SHARES @ weights, habits, context, spurned)


def _spurned(signals: Signals, timeline: Timeline) -> Ints:
    rated = timeline.types == RATING
    if not rated.any():
        return timeline.items[:0]
    ratings = liking.positive(timeline.values[rated], signals.scale)
    low = liking.disliked(ratings, ratings.sum(), len(ratings), signals.scale)
    return np.sort(timeline.items[rated][low])


def _excess(signals: Signals, items: Ints, types: Ints, values: Floats, events: Bools) -> Floats:
    """The log of the weight that each row's value gives it."""
    excess = np.zeros(len(items), np.float32)
    if (measured := signals.type_known.take(types)).any():
        logs = amounts.unit_free(values[measured], signals.type_logs.take(types[measured]))
        logs -= signals.item_logs.take(items[measured])
        excess[measured] = 0.4 * np.tanh((logs - logs.sum() / (len(logs) + amounts.DOUBT)) / 2)
    if not events.all():
        ratings = liking.positive(values[~events], signals.scale)
        excess[~events] = 2 * np.log(np.minimum(ratings * (len(ratings) / ratings.sum()), 2))
    return excess
