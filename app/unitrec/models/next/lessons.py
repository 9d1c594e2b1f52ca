"""Moments of the recent past, as questions whose answers are known."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from unitrec.models.dataset import Dataset
from unitrec.models.next.blend import PLAIN
from unitrec.models.next.candidates import FEATURES, gather
from unitrec.models.next.census import voice
from unitrec.models.next.rows import judge
from unitrec.models.next.runs import numbered, scattered, starts_of
from unitrec.models.next.signals import Signals
from unitrec.models.next.views import RECENT, view
from unitrec.models.timeline import Timeline, TimelineBlock
from unitrec.records import Scale
from unitrec.tensor.arrays import Floats, Ints

WIDTH = 64  # the candidates of a case that stand for all of them
MOST_WANTED, MOST_OWN = 16, 12


class Case(NamedTuple):
    time: int
    earlier: Timeline
    wanted: Ints
    types: Ints
    delights: Floats


class Period(NamedTuple):
    start: int
    end: int
    busy: int
    scale: Scale | None


def draw_cases(data: Dataset, period: Period, count: int) -> list[Case]:
    """About `count` moments, oldest first."""
    rate = count / max(sum(data.blocks.map(_chances, period)), 1e-9)
    cases = [case for part in data.blocks.map(_draw, period, rate) for case in part]
    return sorted(cases, key=lambda case: case.time)


def prepare(signals: Signals, cases: Iterable[Case]) -> list[tuple[Floats, ...]]:
    lessons = []
    gains = np.zeros(len(signals.support), np.float32)
    for case in cases:
        items, new, features = gather(signals, view(signals, case.earlier), case.earlier.items)
        gains[case.wanted] = case.delights * np.minimum(signals.type_worths[case.types], 1)
        wanted = gains[items]
        gains[case.wanted] = 0
        if not wanted.any():
            continue
        order = np.argsort(-(PLAIN @ features), kind="stable")
        hits, others = order[wanted[order] > 0], order[wanted[order] == 0]
        hits, hit_counts = _thinned(hits, MOST_WANTED, 1)
        own, own_counts = _thinned(others[others >= new], MOST_OWN, 2)
        rest, rest_counts = _thinned(others[others < new], WIDTH - len(hits) - len(own), 2)
        kept = np.concatenate([hits, own, rest])
        table, marks = (
            np.zeros((WIDTH, len(FEATURES)), np.float16),
            np.zeros((3, WIDTH), np.float32),
        )
        table[: len(kept)] = features.T[kept]
        marks[0, : len(kept)] = np.concatenate([hit_counts, own_counts, rest_counts])
        marks[1, : len(kept)], marks[2, : len(kept)] = wanted[kept], kept < new
        marks[1] *= marks[0]
        lessons.append((table, *marks))
    return lessons


def _thinned(ranked: Ints, most: int, power: int) -> tuple[Ints, Ints]:
    """Up to `most` of them, and how many each stands for. With a higher power, more lead."""
    if len(ranked) <= most:
        return ranked, np.ones(len(ranked), np.intp)
    steps = np.arange(most + 1)
    edges = steps + steps**power * (len(ranked) - most) // most**power
    return ranked[(edges[:-1] + edges[1:]) // 2], edges[1:] - edges[:-1]


def _moments(block: TimelineBlock, period: Period) -> tuple[Ints, Ints, Floats, Floats]:
    """The first and end rows of the period's moments, their chances, and each row's delight."""
    users = numbered(block.indptr)
    verdicts = judge(users, block.columns, block.types, block.values, period.scale)
    delights = verdicts.delights * ~verdicts.spurned
    starts = starts_of(users, block.times)
    firsts, ends = starts[:-1], starts[1:]
    inside = (block.times[firsts] >= period.start) & (block.times[firsts] < period.end)
    inside &= np.maximum.reduceat(delights, firsts) > 0
    firsts, ends = firsts[inside], ends[inside]
    who = users[firsts]
    chances = voice(np.diff(block.indptr)[who], period.busy) / np.bincount(who)[who] ** 0.25
    return firsts, ends, chances, delights


def _chances(block: TimelineBlock, period: Period) -> float:
    return float(_moments(block, period)[2].sum())


def _draw(block: TimelineBlock, period: Period, rate: float) -> list[Case]:
    firsts, ends, chances, delights = _moments(block, period)
    users = block.indptr.searchsorted(firsts, "right") - 1
    origins = block.indptr[users]
    draws = scattered(
        block.times[firsts] + (block.columns[firsts].astype(np.int64) << 16) + firsts - origins
    )
    drawn = draws < np.minimum(
        rate * chances, voice(block.indptr[users + 1] - origins, period.busy)
    )

    def between(first: int, end: int) -> Timeline:
        at = slice(first, end)
        return Timeline(block.columns[at], block.types[at], block.values[at], block.times[at])

    return [
        Case(
            int(block.times[first]),
            between(max(origin, first - 2 * RECENT), first),
            block.columns[first:end],
            block.types[first:end],
            delights[first:end].copy(),
        )
        for origin, first, end in zip(origins[drawn], firsts[drawn], ends[drawn], strict=True)
    ]
