"""Learning from the recent past: each case is asked of signals that were counted before it."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from unitrec.models.dataset import Dataset
from unitrec.models.next.blend import UNTAUGHT, Blend
from unitrec.models.next.census import Census
from unitrec.models.next.learning import Lessons, learn
from unitrec.models.next.lessons import Period, draw_cases, prepare
from unitrec.models.next.signals import END, count_signals
from unitrec.models.next.worth import EQUAL, NO_RETURNS, weigh_types
from unitrec.models.words import Words
from unitrec.tensor.arrays import Floats

AGES = (0.12, 0.09, 0.06, 0.03)  # where the periods start, as shares of the log
CASES = 2000  # of a period
FEWEST = 100  # lessons that a blend is learned from
HELD_OUT = 0.2


class Taught(NamedTuple):
    worths: Floats
    returns: Floats
    blend: Blend


def teach(data: Dataset, census: Census, words: Words) -> Taught:
    # The first moment has no past, so it starts no period.
    starts = sorted({census.time_at(age) for age in AGES} - {int(census.times[0])})
    periods = [Period(*ends, census.busy, data.scale) for ends in pairwise([*starts, END])]
    worths, returns = EQUAL, NO_RETURNS
    if periods and np.count_nonzero(census.type_rows) > 1:
        signals = count_signals(data, census, words, starts[0], worths, returns)
        cases = draw_cases(data, periods[0]._replace(end=END), 2 * CASES)
        worths, returns = weigh_types(signals, cases)
    lessons = []
    for period in periods:
        signals = count_signals(data, census, words, period.start, worths, returns)
        lessons += prepare(signals, draw_cases(data, period, CASES))
    if len(lessons) < FEWEST:
        return Taught(worths, returns, UNTAUGHT)
    return Taught(worths, returns, choose(Lessons(*map(np.array, zip(*lessons, strict=True)))))


def choose(lessons: Lessons) -> Blend:
    """The plain blend, unless one learned from the earlier lessons beats it on the later."""
    cut = int((1 - HELD_OUT) * len(lessons.gains))
    earlier, later = (Lessons(*(part[at] for part in lessons)) for at in np.s_[:cut, cut:])
    leads = _merits(learn(earlier), later) - _merits(UNTAUGHT, later)
    return learn(lessons) if leads.mean() > leads.std() / len(leads) ** 0.5 else UNTAUGHT


def _merits(blend: Blend, lessons: Lessons) -> Floats:
    """For each lesson, the wanted items' mean discount: 1 at the head of the list."""
    order = np.argsort([-blend.score(table.T.astype(np.float32)) for table in lessons.features])
    counts, gains = (np.take_along_axis(part, order, 1) for part in (lessons.counts, lessons.gains))
    ahead = counts.cumsum(axis=1) - counts
    merits: Floats = (gains / np.log2(ahead + 2)).sum(axis=1) / np.maximum(gains.sum(axis=1), 1)
    return merits
