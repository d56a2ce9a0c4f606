"""Other libraries' filters, with their signatures and their results, on NumPy and CuPy arrays.

Changing the import is the whole migration::

    from gpudiffuse.compat import denoise_tv_chambolle  # was skimage.restoration, or cucim.skimage.restoration
    from gpudiffuse.compat import anisotropic_diffusion  # was medpy.filter.smoothing
"""

from ._chambolle import denoise_tv_chambolle
from ._perona_malik import anisotropic_diffusion

__all__ = ["anisotropic_diffusion", "denoise_tv_chambolle"]
