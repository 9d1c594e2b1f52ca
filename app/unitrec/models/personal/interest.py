"""Interest: which items a user is likely to rate, by low-rank ridge regression of items on items.

With X the weighted ratios, S the column scales and V diag(w) Vᵀ the leading part of S XᵀX S,

    interest = x S V diag(w / (w + ridge)) Vᵀ S⁻¹

for a user's row x. Nothing of size items × items is ever formed.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from unitrec.models.personal.ratios import chunks, row_counts, with_values
from unitrec.tensor.arrays import Floats, Ints

RANK = 128
STEPS = 4
TRAITS = 32
MAX_WEIGHT = 3.0  # one huge rating, such as a play count, must not stand for the whole user


class Interest(NamedTuple):
    factors: Floats  # (items, rank), 0 without ratings
    loads: Floats  # (items,) what turns an item's factors into its part of a user's

    def parts(self, items: Ints, ratios: Floats) -> Floats:
        """(items, rank): what each of one user's ratings adds to that user's factors."""
        weights = self.loads.take(items) * np.minimum(ratios, MAX_WEIGHT)
        parts: Floats = self.factors.take(items, axis=0) * weights[:, None]
        return parts

    def weighted(self, ratios: sparse.csr_array) -> sparse.csr_array:
        """The rows that, times `factors`, are the users' factors."""
        return with_values(ratios, self.loads[ratios.indices] * np.minimum(ratios.data, MAX_WEIGHT))

    def traits_of(self, items: Ints) -> Floats:
        """(1, traits): one user's, from which items they rated."""
        leading = self.loads.take(items) @ self.factors[items, :TRAITS]
        return traits(leading[None], np.array([len(items)]))

    def user_traits(self, ratios: sparse.csr_array) -> Floats:
        """`traits_of` for each row. Weighting by the ratios would count those twice in a taste."""
        pattern = with_values(ratios, np.ones_like(ratios.data))
        leading = pattern @ (self.factors[:, :TRAITS] * self.loads[:, None])
        return traits(leading, row_counts(ratios))

    def popularity(self, support: Ints, users: int) -> Floats:
        """The items' support, in the units of an average user's interest."""
        counts = support.astype(np.float32)
        average = self.factors @ ((counts * self.loads / users) @ self.factors)
        scaled: Floats = counts * (average @ counts / (counts @ counts))
        return scaled


class Spectrum(NamedTuple):
    vectors: Floats  # (items, rank) V √w, strongest first
    values: Floats  # (rank,) w
    scales: Floats  # (items,) S

    def interest(self, ridge: float) -> Interest:
        factors = self.vectors / np.sqrt(self.values + ridge)
        factors /= self.scales[:, None]
        return Interest(factors, self.scales**2)


def decompose(ratios: sparse.csr_array, damping: float) -> Spectrum:
    """Scale columns by 1 / √(squared length + damping), and rows so that busy users weigh less."""
    counts = row_counts(ratios)
    calm = (counts**-0.25 * np.sqrt(counts.sum() / np.sqrt(counts).sum())).astype(np.float32)
    rows = with_values(ratios, np.minimum(ratios.data, MAX_WEIGHT) * calm.repeat(counts))
    lengths = with_values(rows, rows.data**2).sum(axis=0)
    scales = 1 / np.sqrt(lengths + damping)
    rows.data *= scales[rows.indices]
    return Spectrum(*principal(rows, RANK), scales)


def principal(rows: sparse.csr_array, rank: int) -> tuple[Floats, Floats]:
    """V √w and w for up to `rank` leading eigenpairs of rowsᵀ rows, by subspace iteration."""
    image: Floats = np.random.default_rng(0).standard_normal((rows.shape[1], rank), np.float32)
    parts = [part for _, part in chunks(rows)]
    for _ in range(STEPS):
        basis = image @ _whitening(_gram(image, image), 1e-11)[0]
        image = np.zeros_like(basis)
        for part in parts:
            image += part.T @ (part @ basis)
    whitening, values = _whitening(_gram(basis, image), 1e-5)
    return image @ whitening, values


def traits(factors: Floats, counts: Ints) -> Floats:
    """What is known of users or items before the values of their ratings are looked at."""
    leading = factors[:, :TRAITS]
    lengths = np.sqrt(np.vecdot(leading, leading)) + 1e-20
    columns = [np.ones(len(counts)), np.log1p(counts), leading / lengths[:, None]]
    return np.column_stack(columns).astype(np.float32)


def _gram(left: Floats, right: Floats) -> Floats:
    """leftᵀ right in double precision, which the weak directions need beside the strong."""
    pieces = (slice(start, start + 4096) for start in range(0, len(left), 4096))
    products = (left[at].T.astype(np.float64) @ right[at] for at in pieces)
    return sum(products, np.zeros((left.shape[1], right.shape[1])))


def _whitening(gram: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """Directions that are only rounding error are dropped, so small data gets a lower rank."""
    values, vectors = np.linalg.eigh(gram)
    kept = np.flatnonzero(values > tolerance * values.max(initial=0))[::-1]
    whitening = vectors[:, kept] / np.sqrt(values[kept])
    return whitening.astype(np.float32), values[kept].astype(np.float32)
