"""Taste: how a user would rate an item, by variational Bayesian factorisation of the ratios.

    (ratio - 1) / spread = user factors · item factors + user bias + item bias + noise

The priors and the noise are learned with the factors, so there is no regularisation to choose.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from unitrec.models.personal.beliefs import RANK, SIZE, Beliefs, Evidence, Prior
from unitrec.models.personal.interest import Interest, principal, traits
from unitrec.models.personal.ratios import (
    CHUNK_ROWS,
    chunks,
    column_counts,
    row_counts,
    with_values,
)
from unitrec.tensor.arrays import Floats, Ints

MIN_SPREAD = 1e-3
FIRST_NOISE = 0.1  # start credulous: on little data, factors that shrink to 0 never recover
TRUST = 10  # the ratings it takes for a user's own noise to count as much as everybody's
ITEM_GUESS = np.r_[np.full(RANK, 0.3 / RANK), 0.25]  # prior variances, before any is learned
USER_GUESS = np.ones(SIZE)


class Taste(NamedTuple):
    items: Beliefs
    user_prior: Prior
    noise: float  # a variance, in units of the spread
    spread: float  # of the ratios

    def place(self, items: Ints, ratios: Floats, user_traits: Floats) -> Floats:
        """(SIZE,): one user's vector."""
        rated = Beliefs(*(table.take(items, axis=0) for table in self.items))
        evidence = rated.evidence((ratios - 1) / self.spread)
        vector: Floats = evidence.posterior(self.user_prior, user_traits, self.noise).means[0]
        return vector

    def place_all(self, ratios: sparse.csr_array, user_traits: Floats) -> Floats:
        """(users, SIZE): what `place` gives for each row."""
        tables = self.items.pairs(), self.items.terms()
        placed = []
        for at, rows in chunks(ratios):
            evidence = _evidence(_standard(rows, self.spread), *tables)
            placed.append(evidence.posterior(self.user_prior, user_traits[at], self.noise).means)
        return np.concatenate(placed)


def learn_taste(
    ratios: sparse.csr_array, interest: Interest, user_traits: Floats, passes: int
) -> Taste:
    support = column_counts(ratios)
    item_traits = traits(interest.factors, support)
    several = row_counts(ratios) > 1  # a lone rating is its user's mean, whatever its value
    ratios, user_traits = ratios[several], user_traits[several]
    seen = column_counts(ratios) > 0
    taste = _start(ratios, user_traits.shape[1])
    item_prior = Prior(np.zeros_like(taste.user_prior.slopes), np.diag(1 / ITEM_GUESS))
    parts = [(at, _standard(rows, taste.spread)) for at, rows in chunks(ratios)]
    for _ in range(passes):
        users, evidence, noise = _user_step(taste, parts, user_traits)
        items = _item_step(evidence, item_prior, item_traits)
        known = Beliefs(items.means[seen], items.variances[seen])
        item_prior = Prior.learn(known, item_traits[seen], ITEM_GUESS)
        taste = Taste(items, _user_prior(users, user_traits), noise, taste.spread)
    taste.items.means[support == 0] = np.average(taste.items.means, axis=0, weights=support)
    return taste


def _start(ratios: sparse.csr_array, n_traits: int) -> Taste:
    """Item biases from their means, and factors from a truncated SVD of what those leave."""
    variance = np.square(ratios.data - 1).sum(dtype=np.float64) / max(ratios.nnz, 1)
    spread = max(float(np.sqrt(variance)), MIN_SPREAD)
    rows, counts, support = _standard(ratios, spread), row_counts(ratios), column_counts(ratios)
    means = np.zeros((len(support), SIZE), np.float32)
    means[:, RANK] = rows.sum(axis=0) / (support + 5)
    by_user, by_item = (1 / np.sqrt(n + 20, dtype=np.float32) for n in (counts, support))
    rows.data -= means[rows.indices, RANK]
    rows.data *= by_user.repeat(counts) * by_item[rows.indices]
    factors = principal(rows, RANK)[0] * by_item[:, None]
    sizes = support @ factors**2 / max(ratios.nnz, 1)
    means[:, : len(sizes)] = factors * np.sqrt(ITEM_GUESS[0] / sizes)
    prior = Prior(np.zeros((n_traits, SIZE), np.float32), np.diag(1 / USER_GUESS))
    return Taste(Beliefs(means, np.zeros_like(means)), prior, FIRST_NOISE, spread)


def _user_step(
    taste: Taste, parts: list[tuple[slice, sparse.csc_array]], user_traits: Floats
) -> tuple[Beliefs, Evidence, float]:
    """The users given the items, what they then say of the items, and the noise that is left."""
    tables = taste.items.pairs(), taste.items.terms()
    users = Beliefs(*np.empty((2, len(user_traits), SIZE), np.float32))
    said = Evidence(*map(np.zeros_like, tables))
    total = float(TRUST)
    for at, rows in parts:
        counts = np.bincount(rows.indices, minlength=rows.shape[0])
        evidence = _evidence(rows, *tables)
        beliefs = evidence.posterior(taste.user_prior, user_traits[at], taste.noise)
        squares = with_values(rows, rows.data**2).sum(axis=1)
        errors = np.maximum(squares - evidence.explained(beliefs), 0)
        noises = ((errors + TRUST * taste.noise) / (counts + TRUST)).astype(np.float32)[:, None]
        # A user who swings widely has large factors as well as large errors.
        beliefs.variances[:] *= noises / taste.noise
        news = _evidence(rows.T, beliefs.pairs() / noises, beliefs.terms() / noises)
        said.pairs[:] += news.pairs
        said.ratings[:] += news.ratings
        users.means[at], users.variances[at] = beliefs
        total += float(errors.sum())
    return users, said, total / (sum(rows.nnz for _, rows in parts) + TRUST)


def _item_step(evidence: Evidence, prior: Prior, item_traits: Floats) -> Beliefs:
    items = Beliefs(*np.empty((2, len(item_traits), SIZE), np.float32))
    for start in range(0, len(item_traits), CHUNK_ROWS):
        at = slice(start, start + CHUNK_ROWS)
        part = Evidence(evidence.pairs[at], evidence.ratings[at])
        items.means[at], items.variances[at] = part.posterior(prior, item_traits[at])
    return items


def _user_prior(users: Beliefs, user_traits: Floats) -> Prior:
    """The bias stays loose: it has to undo the division by the mean of whatever was rated."""
    slopes, precision = Prior.learn(users, user_traits, USER_GUESS)
    covariance = np.linalg.inv(precision)
    covariance[RANK, RANK] += 1
    return Prior(slopes, np.linalg.inv(covariance))


def _standard(ratios: sparse.sparray, spread: float) -> sparse.sparray:
    return with_values(ratios, (ratios.data - 1) / spread)


def _evidence(rows: sparse.sparray, pairs: Floats, terms: Floats) -> Evidence:
    pattern = with_values(rows, np.ones_like(rows.data))
    return Evidence(pattern @ pairs, rows @ terms)
