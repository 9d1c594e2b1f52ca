"""Taste: how a user would rate an item, by variational Bayesian factorisation of the ratios.

    (ratio - 1) / spread = user factors · item factors + user bias + item bias + noise

The priors and the noise are learned with the factors, so there is no regularisation to choose.
"""

from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from unitrec.models.personal.beliefs import RANK, SIZE, Beliefs, Evidence, Moments, Prior
from unitrec.models.personal.chance import random_rows
from unitrec.models.personal.interest import TRAITS, Interest, traits, user_traits
from unitrec.models.personal.principal import principal
from unitrec.models.personal.ratios import (
    CHUNK_ROWS,
    Ratios,
    added,
    chunks,
    pattern,
    row_counts,
    with_values,
)
from unitrec.models.personal.survey import Survey
from unitrec.tensor.arrays import Bools, Floats

MIN_SPREAD = 1e-3
FIRST_NOISE = 0.1  # start credulous: on little data, factors that shrink to 0 never recover
TRUST = 10  # the ratings it takes for a user's own noise to count as much as everybody's
ITEM_GUESS = np.r_[np.full(RANK, 0.3 / RANK), 0.25]  # prior variances, before any is learned
USER_GUESS = np.ones(SIZE)
LOOSENESS = 1.0  # of a user's bias, which has to undo the division by the mean of what they rated


class Taste(NamedTuple):
    items: Beliefs
    item_precision: Floats  # (SIZE, SIZE) of their prior
    user_prior: Prior
    noise: float  # a variance, in units of the spread
    spread: float  # of the ratios


class _Said(NamedTuple):
    """By some users, once they are placed."""

    of_items: Evidence
    of_users: Moments
    errors: float  # expected and squared


def first_taste(ratios: Ratios, survey: Survey, interest: Interest, steps: int) -> Taste:
    """Item biases from their means, and factors from a truncated SVD of what those leave."""
    spread, support = _spread(survey), survey.compared
    means = np.zeros((len(support), SIZE), np.float32)
    means[:, RANK] = (survey.totals - survey.support) / spread / (support + 5)
    by_item = 1 / np.sqrt(support + 20, dtype=np.float32)
    weigh = partial(_residuals, spread, means[:, RANK].copy(), by_item)
    start = random_rows(survey.marks, 2 * RANK) * (support > 0)[:, None]  # spares speed it up
    factors = principal(ratios, weigh, start, steps)[0][:, :RANK] * by_item[:, None]
    sizes = support @ factors**2 / max(support.sum(), 1)
    means[:, : len(sizes)] = factors * np.sqrt(ITEM_GUESS[0] / sizes)
    n_traits = 2 + min(len(interest.strengths), TRAITS)
    prior = Prior(np.zeros((n_traits, SIZE), np.float32), np.diag(1 / USER_GUESS))
    items = Beliefs(means, np.zeros_like(means))
    return Taste(items, np.diag(1 / ITEM_GUESS), prior, FIRST_NOISE, spread)


def carried_over(taste: Taste, old: Interest, new: Interest, survey: Survey) -> Taste:
    """An earlier fit's taste as a start. The directions behind the users' traits have turned."""
    turn = new.leading().T @ old.factors[:, :TRAITS]
    slopes = taste.user_prior.slopes
    prior = taste.user_prior._replace(slopes=np.vstack([slopes[:2], turn @ slopes[2:]]))
    return taste._replace(user_prior=prior, spread=_spread(survey))


def learn_taste(
    ratios: Ratios,
    survey: Survey,
    interest: Interest,
    taste: Taste,
    passes: int,
    *,
    narrow: bool = True,
) -> Taste:
    """Improve `taste`: the users given the items, and then the items given the users.

    Without `narrow` the priors keep their widths. Learned over and over, as they would be along a
    chain of refits, they close in on their means, and predictions get worse.
    """
    item_traits, seen = traits(interest.factors, survey.support), survey.compared > 0
    leading = interest.leading()
    for _ in range(passes):
        said = ratios.sum(_user_step, taste, leading)
        item_prior = _item_prior(taste.items, item_traits, seen)
        user_prior = Prior.learn(said.of_users, USER_GUESS).loosened(LOOSENESS)
        if not narrow:
            item_prior = item_prior._replace(precision=taste.item_precision)
            user_prior = user_prior._replace(precision=taste.user_prior.precision)
        items = _item_step(said.of_items, item_prior, item_traits)
        noise = (said.errors + TRUST) / (int(survey.compared.sum()) + TRUST)
        taste = Taste(items, item_prior.precision, user_prior, noise, taste.spread)
    average = np.average(taste.items.means, axis=0, weights=survey.support)
    taste.items.means[survey.support == 0] = average
    return taste


def standard(ratios: sparse.sparray, spread: float) -> sparse.sparray:
    return with_values(ratios, (ratios.data - 1) / spread)


def evidence_of(rows: sparse.sparray, pairs: Floats, terms: Floats) -> Evidence:
    return Evidence(pattern(rows) @ pairs, rows @ terms)


def _spread(survey: Survey) -> float:
    return max(float(np.sqrt(survey.squares / max(survey.compared.sum(), 1))), MIN_SPREAD)


def _residuals(spread: float, biases: Floats, by_item: Floats, ratios: sparse.csr_array) -> Floats:
    counts = row_counts(ratios)
    by_user = (counts > 1) / np.sqrt(counts + 20, dtype=np.float32)
    left = (ratios.data - 1) / spread - biases[ratios.indices]
    residuals: Floats = left * by_user.repeat(counts) * by_item[ratios.indices]
    return residuals


def _user_step(ratios: sparse.csr_array, taste: Taste, leading: Floats) -> _Said:
    several = row_counts(ratios) > 1  # a lone rating is its user's mean, whatever its value
    parts = chunks(standard(ratios if several.all() else ratios[several], taste.spread))
    tables = taste.items.pairs(), taste.items.terms()
    said: _Said = reduce(added, (_said(rows, taste, tables, leading) for _, rows in parts))
    return said


def _said(
    rows: sparse.csc_array, taste: Taste, tables: tuple[Floats, Floats], leading: Floats
) -> _Said:
    counts, known = np.bincount(rows.indices, minlength=rows.shape[0]), user_traits(rows, leading)
    evidence = evidence_of(rows, *tables)
    users = evidence.posterior(taste.user_prior, known, taste.noise)
    squares = np.bincount(rows.indices, rows.data**2, rows.shape[0])
    errors = np.maximum(squares - evidence.explained(users), 0)
    noises = ((errors + TRUST * taste.noise) / (counts + TRUST)).astype(np.float32)[:, None]
    # A user who swings widely has large factors as well as large errors.
    users.variances[:] *= noises / taste.noise
    news = evidence_of(rows.T, users.pairs() / noises, users.terms() / noises)
    return _Said(news, users.moments(known), float(errors.sum()))


def _item_prior(items: Beliefs, item_traits: Floats, seen: Bools) -> Prior:
    if not items.variances.any():  # they are only a start, and nothing is known of them
        return Prior(np.zeros((item_traits.shape[1], SIZE), np.float32), np.diag(1 / ITEM_GUESS))
    known = Beliefs(items.means[seen], items.variances[seen])
    return Prior.learn(known.moments(item_traits[seen]), ITEM_GUESS)


def _item_step(evidence: Evidence, prior: Prior, item_traits: Floats) -> Beliefs:
    items = Beliefs(*np.empty((2, len(item_traits), SIZE), np.float32))
    for start in range(0, len(item_traits), CHUNK_ROWS):
        at = slice(start, start + CHUNK_ROWS)
        part = Evidence(evidence.pairs[at], evidence.ratings[at])
        items.means[at], items.variances[at] = part.posterior(prior, item_traits[at])
    return items
