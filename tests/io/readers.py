"""Second readers, and small helpers for the tests of files."""

import numpy as np
import png
import rasterio
import SimpleITK

import gpudiffuse as gd
from tests.scenes import noisy, photograph

GREY = noisy(photograph(70, 90)).clip(1, 255).astype(np.uint8)
RGB = noisy(photograph(70, 90)[..., None] * [1, 0.8, 0.6]).clip(1, 255).astype(np.uint8)
# A quick method that changes every image, and gives the same in tiles.
BLUR = {"method": "heat", "sigma": 5, "time": 0.5}


def blurred(image, **keywords):
    return gd.denoise(image, **BLUR | keywords)


def through(source, name=None, **keywords):
    """Blur a file into the folder "out" beside it. Returns the output's path and the report."""
    target = source.parent / "out" / (name or source.name)
    return target, gd.io.denoise_file(source, target, overwrite=True, **BLUR | keywords)


def block_means(image):
    """The means of 2 x 2 squares over the last two axes."""
    *leading, rows, columns = image.shape
    return image.reshape(*leading, rows // 2, 2, columns // 2, 2).mean(axis=(-3, -1))


def by_pypng(path):
    _, _, rows, info = png.Reader(bytes=path.read_bytes()).read()
    chunks = [chunk for chunk in png.Reader(bytes=path.read_bytes()).chunks() if chunk[0] not in (b"IHDR", b"IDAT")]
    return np.array(list(rows)), info["bitdepth"], info["planes"], chunks


def by_gdal(path):
    with rasterio.open(path) as first:
        names = first.subdatasets or [path]
    pages = []
    for name in names:
        with rasterio.open(name) as page:
            tags = {key: value.replace(path.name, "") for key, value in page.tags().items()}
            colours = page.colormap(1) if page.colorinterp[0].name == "palette" else None
            pages.append(
                (page.read(), page.dtypes, page.colorinterp, colours, page.crs, page.transform, page.nodata, tags)
            )
    return pages


def by_itk(path):
    return SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(str(path)))
