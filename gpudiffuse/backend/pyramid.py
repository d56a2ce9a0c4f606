"""Halving and doubling the resolution of (batch, channel, row, column)."""

from .arrays import Array, numpy_dtype
from .launcher import Grid, Launcher
from .namespace import contiguous, namespace, section, shifted


def halved_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape one level up. An odd length rounds up."""
    batch, channels, height, width = shape
    return (batch, channels, (height + 1) // 2, (width + 1) // 2)


def halve(image: Array, launcher: Launcher | None, out: Array | None = None) -> Array:
    """The mean of each 2 x 2 square. A kernel writes it to `out` if that is given."""
    if launcher:
        grid = Grid(halved_shape(image.shape), numpy_dtype(image))
        if out is None:
            out = launcher.empty(grid.shape, grid.dtype)
        launcher.launch("Halve", grid, fine=contiguous(image), out=out, height=image.shape[2], width=image.shape[3])
        return out
    for axis in (-2, -1):
        image = section(0.5 * (image + shifted(image, axis, 1)), axis, None, None, 2)
    return image


def pyramid(image: Array, levels: int, launcher: Launcher | None) -> list[Array]:
    """The image, and so many ever coarser ones."""
    images = [image]
    for _ in range(levels):
        images.append(halve(images[-1], launcher))
    return images


def enlarge_like(image: Array, like: Array, launcher: Launcher | None) -> Array:
    """Linear interpolation to the level below, which has the height and width of another array."""
    return enlarge(image, like.shape[-2], like.shape[-1], launcher)


def enlarge(image: Array, height: int, width: int, launcher: Launcher | None) -> Array:
    """Linear interpolation to the level below, which has this height and width."""
    xp = namespace(image)
    if launcher:
        grid = Grid((*image.shape[:2], height, width), numpy_dtype(image))
        out = launcher.empty(grid.shape, grid.dtype)
        launcher.launch("Enlarge", grid, coarse=contiguous(image), out=out)
        return out
    for axis in (-2, -1):
        pair = [0.75 * image + 0.25 * shifted(image, axis, side) for side in (-1, 1)]
        shape = list(image.shape)
        shape[axis] *= 2
        image = xp.reshape(xp.stack(pair, axis=axis), tuple(shape))
    return image[:, :, :height, :width]
