"""What the service says of its models and its data."""

import numpy as np

from unitrec import replies
from unitrec.models.lli import Lli
from unitrec.records import format_timestamp
from unitrec.serving.served import Slot
from unitrec.serving.service import Service
from unitrec.store import ratings
from unitrec.store.database import Transaction
from unitrec.store.registry import Registry
from unitrec.tensor.arrays import bounded_exp

_MAX_BINS = 21
_COUNTED_RATINGS = 1_000_000


def models(service: Service) -> replies.Models:
    described = [_describe(service, slot) for slot in service.slots.values()]
    return replies.Models(described, service.state.revision)


def _describe(service: Service, slot: Slot) -> replies.Model:
    served, now = slot.served, service.state
    if served is None:
        return replies.Model(slot.model, slot.error, slot.status.idle)
    stamp, details = served.stamp, served.fit.details()
    # A new title, say, takes a revision and outdates no fit.
    covered = stamp.revision
    if covered >= now.data_revision:
        covered = max(covered, now.revision)
    return replies.Model(
        slot.model,
        slot.error,
        slot.status.idle,
        version=stamp.version,
        revision=covered,
        lag=max(now.revision - covered, 0),
        fitted_at=format_timestamp(stamp.fitted_at),
        seconds=stamp.seconds,
        ratings=served.ratings,
        users=served.fit.users,
        items=served.items,
        converged=served.fit.converged,
        shift=served.fit.shift,
        iterations=details.pop("iterations", None),
        trace=details.pop("trace", None),
        components=details.pop("components", None),
        details=details,
    )


def latents(
    tx: Transaction, fit: Lli, of: Registry, after: int, limit: int
) -> dict[int, replies.Latent]:
    """Latents by key, from the first key above `after`. Deleted users and items are left out."""
    if of.noun == "user":
        keys, logs = fit.user_keys, fit.user_logs
    else:
        keys, logs = np.flatnonzero(fit.support), fit.item_logs[fit.support > 0]
    found: dict[int, replies.Latent] = {}
    start = int(keys.searchsorted(after, "right"))
    while len(found) < limit and start < len(keys):
        part = slice(start, start := start + limit - len(found))
        ids = {row.key: row.id for row in of.by_key(tx, keys[part].tolist())}
        for key, z in zip(keys[part].tolist(), bounded_exp(logs[part]).tolist(), strict=True):
            if key in ids:
                found[key] = replies.Latent(ids[key], z)
    return found


def distribution(tx: Transaction) -> replies.Distribution:
    counts = ratings.distribution(tx, _COUNTED_RATINGS)
    values = np.array(sorted(counts))
    groups = np.arange(len(values))
    if len(values) > _MAX_BINS:
        position = (values - values[0]) / (values[-1] - values[0])
        groups = np.minimum(position * _MAX_BINS, _MAX_BINS - 1).astype(int)
    members = (values[groups == group].tolist() for group in np.unique(groups))
    bins = [replies.Bin(each[0], each[-1], sum(counts[v] for v in each)) for each in members]
    return replies.Distribution(sum(counts.values()), bins)
