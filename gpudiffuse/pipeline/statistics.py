"""Statistics that are found once for a whole image, and then given to each of its tiles."""

import numpy as np

from ..backend.arrays import Array, HostArray
from ..backend.namespace import asarray_like, contiguous, namespace, to_host, widest_float
from ..models.state import Statistics


class Replayed(Statistics):
    """Answers with recorded means and peaks, shape (question, 2), in the order that they were asked for."""

    def __init__(self, recorded: HostArray, like: Array) -> None:
        for_each_image = np.repeat(np.reshape(recorded, (-1, 2, 1)), like.shape[0], axis=2)
        self._recorded = contiguous(asarray_like(like, for_each_image, widest_float(like)))
        self._asked = 0

    def of_whole_image(self, totals: Array) -> Array:
        answer = self._recorded[self._asked, ...]
        self._asked += 1
        return answer


class Pooled(Statistics):
    """Treats a batch as patches of one image, and records what they have in common."""

    def __init__(self, pixel_counts: Array) -> None:
        self._shares = pixel_counts / namespace(pixel_counts).sum(pixel_counts)
        self._recorded: list[Array] = []

    def of_whole_image(self, totals: Array) -> Array:
        xp = namespace(totals)
        pooled = xp.stack([xp.sum(totals[0, ...] * self._shares), xp.max(totals[1, ...])])
        self._recorded.append(pooled)
        return contiguous(xp.broadcast_to(pooled[:, None], totals.shape))

    @property
    def recorded(self) -> HostArray:
        """The answers so far, as `Replayed` takes them."""
        return np.array([to_host(pair) for pair in self._recorded]).reshape(-1, 2)


class UnknownStatistic(Exception):
    """Ends a run at the first statistic that is not known yet, and carries this tile's part of it."""

    def __init__(self, mean: float, peak: float) -> None:
        super().__init__(mean, peak)
        self.mean = mean
        self.peak = peak


class ReplayedThenStopped(Replayed):
    """Answers with the statistics known so far, and raises `UnknownStatistic` at the next."""

    def of_whole_image(self, totals: Array) -> Array:
        if self._asked == self._recorded.shape[0]:
            raise UnknownStatistic(*to_host(totals)[:, 0])
        return super().of_whole_image(totals)
