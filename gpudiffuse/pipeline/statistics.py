"""Statistics that are settled once for a whole image, and then given to each of its tiles."""

import numpy as np

from ..backend.namespace import Array, beside, contiguous, namespace, to_host, widest_float
from ..models.state import Statistics


class Replayed(Statistics):
    """Answers with recorded statistics, shape (request, 2), in the order they were asked for."""

    def __init__(self, recorded: Array, like: Array) -> None:
        copies = np.repeat(np.reshape(recorded, (-1, 2, 1)), like.shape[0], axis=2)
        self._recorded, self._asked = contiguous(beside(like, copies, widest_float(like))), 0

    def settle(self, totals: Array) -> Array:
        self._asked += 1
        return self._recorded[self._asked - 1, ...]


class Pooled(Statistics):
    """Treats a batch as patches of one image, and records what they have in common."""

    def __init__(self, counts: Array) -> None:
        self._shares = counts / namespace(counts).sum(counts)
        self._recorded: list[Array] = []

    def settle(self, totals: Array) -> Array:
        xp = namespace(totals)
        self._recorded.append(xp.stack([xp.sum(totals[0, ...] * self._shares), xp.max(totals[1, ...])]))
        return contiguous(xp.broadcast_to(self._recorded[-1][:, None], totals.shape))

    @property
    def recorded(self) -> Array:
        return np.array([to_host(pair) for pair in self._recorded]).reshape(-1, 2)


class NextStatistic(Exception):
    """Ends a run at the first statistic that is not known yet, and carries this tile's part of it."""


class ReplayedThenStopped(Replayed):
    def settle(self, totals: Array) -> Array:
        if self._asked == self._recorded.shape[0]:
            raise NextStatistic(to_host(totals)[:, 0].copy())
        return super().settle(totals)
