"""Finite differences on cells, which give the mixed derivatives that tensor diffusion needs.

A cell is a square of 2 x 2 pixels, or a cube of 2 x 2 x 2. Beyond a border the image is mirrored, so there
is one cell more than there are pixels along each axis. A cell's *mode* for some axes is the difference along
those axes, and the mean along the others. The modes for single axes are the gradient g.

S u is the derivative of half this energy, summed over the cells:

    g' D g  +  1/12 sum over pairs (D_aa + D_bb - 2 |D_ab|) mode_ab^2  +  1/48 trace(D) mode_abc^2

The gradient alone cannot see a checkerboard. The other terms damp it, and vanish on stripes that run along
an axis or a diagonal. No term is negative, and together they are at most 4 max(D) times the cell's mean
square. So a step of up to 1 / (2 max(D)) squared pixels is stable, however D varies.

In two dimensions this is one of the stencils of J. Weickert, M. Welk and M. Wickert, "L2-stable nonstandard
finite differences for anisotropic diffusion", 2013.

A cell with a hole has no gradient. It diffuses along its valid edges only, at a rate that keeps the bound.
"""

import itertools
from collections.abc import Sequence

from ..backend.arrays import Array
from ..backend.namespace import add_up, clipped, namespace, section
from .domain import Domain
from .eigen import Symmetric, upper_triangle

# These two are as in kernels/tensors.h.
_TWIST_SHARE = 1 / 3
_STEEPEST = 1e15


def _between(field: Array, axis: int, is_difference: bool) -> Array:
    """The difference or the mean of each two neighbours. It is one shorter along the axis."""
    before = section(field, axis, 0, field.shape[axis] - 1)
    after = section(field, axis, 1, field.shape[axis])
    if is_difference:
        return after - before
    return 0.5 * (after + before)


def _mode(domain: Domain, field: Array, differenced: Sequence[int] = ()) -> Array:
    """From pixels to cells. Axes are numbered from 0 here, as the rows of a tensor are."""
    for index, axis in sorted(enumerate(domain.axes), key=lambda pair: pair[0] not in differenced):
        length = field.shape[axis]
        mirrored = [section(field, axis, 0, 1), field, section(field, axis, length - 1, length)]
        field = _between(domain.xp.concat(mirrored, axis=axis), axis, index in differenced)
    return field


def _to_pixels(domain: Domain, field: Array, differenced: Sequence[int] = ()) -> Array:
    """The adjoint of `_mode`, for a field that is 0 in the border's cells along the differenced axes."""
    for index, axis in enumerate(domain.axes):
        field = _between(field, axis, index in differenced)
    return field * (-1) ** len(differenced)


def _inner(domain: Domain, index: int) -> Array:
    """1 for the cells that do not straddle a border along an axis."""
    axis = domain.axes[index]
    xp = domain.xp
    inside = domain.inside(axis, -1)
    return xp.concat([inside, xp.zeros_like(inside[:1, ...])], axis=0)


def _whole(domain: Domain) -> Array | None:
    """1 for the cells without a hole; None if there are no holes."""
    if domain.valid is None:
        return None
    return domain.xp.astype(_mode(domain, domain.valid) == 1, domain.valid.dtype)


def _on_edges(domain: Domain, field: Array, index: int) -> list[tuple[int, Array]]:
    """For each side along an axis, the mean of the cells around the edge that leads to that neighbour."""
    axis = domain.axes[index]
    for other in domain.axes:
        if other != axis:
            field = _between(field, other, is_difference=False)
    length = field.shape[axis]
    return [(-1, section(field, axis, 0, length - 1)), (1, section(field, axis, 1, length))]


def gradient_products(domain: Domain, u: Array) -> Symmetric:
    """The mean of grad u (grad u)' over each pixel's cells and channels."""
    whole = _whole(domain)
    slopes = []
    for index, axis in enumerate(domain.axes):
        slope = clipped(_mode(domain, u, [index]) / domain.spacing[axis], -_STEEPEST, _STEEPEST)
        slopes.append(slope if whole is None else whole * slope)
    products = {(i, j): _to_pixels(domain, slopes[i] * slopes[j]) for i, j in upper_triangle(len(slopes))}
    if whole is not None:
        for index, axis in enumerate(domain.axes):
            for side, broken in _on_edges(domain, 1 - whole, index):
                slope = clipped((domain.neighbour(u, axis, side) - u) / domain.spacing[axis], -_STEEPEST, _STEEPEST)
                products[index, index] = products[index, index] + 0.5 * broken * slope**2
    return {place: domain.over_channels(product) for place, product in products.items()}


def apply_tensor(domain: Domain, tensor: Symmetric, u: Array) -> Array:
    """S u = -div(D grad u). Each entry of D is given at the pixels."""
    axes = domain.axes
    size = len(axes)
    d = {
        (i, j): _mode(domain, entry) / (domain.spacing[axes[i]] * domain.spacing[axes[j]])
        for (i, j), entry in tensor.items()
    }
    gradient = [_mode(domain, u, [i]) for i in range(size)]
    fluxes: dict[tuple[int, ...], Array] = {}
    for i in range(size):
        fluxes[i,] = _inner(domain, i) * add_up(d[min(i, j), max(i, j)] * gradient[j] for j in range(size))
    for i, j in itertools.combinations(range(size), 2):
        twist = d[i, i] + d[j, j] - 2 * namespace(u).abs(d[i, j])
        fluxes[i, j] = _TWIST_SHARE / 4 * twist * _mode(domain, u, (i, j))
    if size == 3:
        fluxes[0, 1, 2] = _TWIST_SHARE / 16 * add_up(d[i, i] for i in range(size)) * _mode(domain, u, (0, 1, 2))

    whole = _whole(domain)
    if whole is None:
        return add_up(_to_pixels(domain, flux, mode) for mode, flux in fluxes.items())
    total = add_up(_to_pixels(domain, whole * flux, mode) for mode, flux in fluxes.items())
    for index, axis in enumerate(axes):
        for side, weight in _on_edges(domain, (1 - whole) * d[index, index] / size, index):
            total = total + weight * (u - domain.neighbour(u, axis, side))
    return total
