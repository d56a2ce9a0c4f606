"""`Source`: all that planning knows of where an image is. It may be in memory, in a file or in a Dask array."""

from typing import Protocol

from ..backend.arrays import HostArray
from ..noise.extent import Extent
from ..noise.survey import Lattice
from .pixels import Pixels
from .plan import Plan


class Source(Protocol):
    """Some images that can be measured and sampled. whole.py and the two modules of scale/ each have one."""

    def measure(self) -> Extent:
        """The extent of every image."""

    def sample(self, images: HostArray, lattice: Lattice) -> Pixels:
        """The pixels of some images at a lattice's indices, with their holes marked."""

    def exact_statistics(self, plan: Plan) -> HostArray | None:
        """The statistics of a run on the whole image; None if the run will be one, and so finds them itself."""
