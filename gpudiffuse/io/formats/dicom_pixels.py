"""The pixels of a DICOM dataset. They are read in any common coding, and stored without compression."""

import math
import struct
from typing import Any

import imagecodecs
import numpy as np
from pydicom import encaps, pixels, uid

from ...backend.arrays import DType, HostArray
from ..format import Options, check_fits
from ..picture import FileError

# The elements that `store` sets or removes.
OF_CODING = (
    *("PixelData", "PhotometricInterpretation", "SamplesPerPixel", "PlanarConfiguration"),
    *("BitsAllocated", "BitsStored", "HighBit", "SmallestImagePixelValue", "LargestImagePixelValue"),
    *("ExtendedOffsetTable", "ExtendedOffsetTableLengths", "EncapsulatedPixelDataValueTotalLength"),
    *("LossyImageCompression", "DataSetTrailingPadding"),
)
_PALETTE = "PALETTE COLOR"
_KNOWN_COLOURS = ("MONOCHROME1", "MONOCHROME2", _PALETTE, "RGB", "YBR_FULL", "YBR_FULL_422", "YBR_RCT", "YBR_ICT")
_ALWAYS_LOSSY = (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit)
_MOST_RLE_EXPANSION = 64
_JPEG_START = b"\xff\xd8"
_JPEG_FRAMES = (0xC0, 0xC1, 0xC2, 0xC3, 0xF7)  # the last is JPEG-LS's
_JPEG2000_START = b"\xff\x4f\xff\x51"
_LONGEST_FRAME_HEADER = 4096
_OVERLAY_GROUPS = range(0x6000, 0x6020, 2)
_OVERLAY_BITS = 0x0100


def frame_count(dataset: Any) -> int:
    """How many frames a dataset has."""
    return int(dataset.get("NumberOfFrames") or 1)


def decoded(dataset: Any, options: Options) -> HostArray:
    """The stored values as ([frame], row, column, [colour]). Any colours come as RGB."""
    if "PixelData" not in dataset:
        raise FileError("it is truncated, or a DICOM object without an image of integers")
    colour = dataset.PhotometricInterpretation
    if colour not in _KNOWN_COLOURS:
        raise FileError(f"DICOM in {colour} is not supported")
    overlay_bits = [
        dataset[group, _OVERLAY_BITS].value for group in _OVERLAY_GROUPS if (group, _OVERLAY_BITS) in dataset
    ]
    if max(overlay_bits, default=1) > 1:
        raise FileError("it keeps an overlay in the spare bits of its pixels, which is not supported")
    syntax = dataset.file_meta.TransferSyntaxUID
    shape = (frame_count(dataset), dataset.Rows, dataset.Columns, dataset.SamplesPerPixel)
    present = len(dataset.PixelData)
    if not syntax.is_compressed or syntax == uid.RLELossless:
        share = 2 / 3 if colour == "YBR_FULL_422" else 1
        expansion = _MOST_RLE_EXPANSION if syntax.is_compressed else 1
        check_fits(shape[:3], math.floor(math.prod(shape) * share * dataset.BitsAllocated / 8 / expansion), present)
    options.check(shape[:3], math.prod(shape[:3]), streams=False, present=present)

    if syntax.is_compressed and syntax != uid.RLELossless:
        values = _decompressed(dataset, shape)
    else:
        values = pixels.pixel_array(dataset, allow_excess_frames=False)
    values = values.astype(values.dtype.name)
    if colour != _PALETTE:
        return values
    colours = pixels.apply_color_lut(values, dataset)[..., :3]
    if colours.dtype.itemsize > 1 and colours.max() > 255:  # the classes that have palettes allow RGB only in 8 bits
        colours = colours >> 8
    return colours.astype(np.uint8)


def _decompressed(dataset: Any, shape: tuple[int, ...]) -> HostArray:
    """imagecodecs has the codecs for which pydicom would need further packages."""
    syntax = dataset.file_meta.TransferSyntaxUID
    dtype = np.dtype(f"{'ui'[dataset.PixelRepresentation]}{dataset.BitsAllocated // 8}")
    is_ycbcr = dataset.PhotometricInterpretation.startswith("YBR_FULL")
    frames = []
    for content in encaps.generate_frames(dataset.PixelData, number_of_frames=shape[0]):
        if _coded_size(content) not in (None, shape[1:3]):  # the decoder would allocate whatever that claims
            raise FileError(
                f"it is corrupt: a frame has shape {_coded_size(content)}, and its header claims {shape[1:3]}"
            )
        if syntax in uid.JPEG2000TransferSyntaxes:
            frame = imagecodecs.jpeg2k_decode(content, planar=False)
        elif not content.rstrip(b"\0\xff").endswith(b"\xd9"):  # the decoders would fill in what is missing
            raise FileError("it is truncated or corrupt: a frame ends early")
        elif syntax in uid.JPEGLSTransferSyntaxes:
            frame = imagecodecs.jpegls_decode(content)
        elif syntax in uid.JPEGTransferSyntaxes:
            space = ("YCBCR" if is_ycbcr else "RGB") if shape[3] == 3 else None  # the same in and out converts nothing
            frame = imagecodecs.jpeg8_decode(content, colorspace=space, outcolorspace=space)
        else:
            raise FileError(f"DICOM coded as {syntax.name} is not supported")
        if frame.shape not in (shape[1:], shape[1:3] * (shape[3] == 1)):
            raise FileError(f"it is corrupt: a frame has shape {frame.shape}, and its header claims {shape[1:]}")
        frames.append(frame.astype(dtype))
    if len(frames) != shape[0]:
        raise FileError(f"it is truncated or corrupt: it has {len(frames)} of its {shape[0]} frames")
    values = np.stack(frames)
    spare_bits = dataset.BitsAllocated - dataset.BitsStored
    values = values << spare_bits >> spare_bits  # this extends the sign
    if is_ycbcr:
        values = pixels.convert_color_space(values, "YBR_FULL", "RGB")
    return values if shape[0] > 1 else values[0]


def _coded_size(frame: bytes) -> tuple[int, int] | None:
    """The rows and columns that a frame's own header gives."""
    if (start := frame.find(_JPEG2000_START, 0, _LONGEST_FRAME_HEADER)) >= 0 and not frame.startswith(_JPEG_START):
        right, bottom, left, top = struct.unpack_from(">8x4I", frame, start)
        return bottom - top, right - left
    position = len(_JPEG_START)
    while frame.startswith(_JPEG_START) and frame.startswith(b"\xff", position):
        marker, length, rows, columns = struct.unpack_from(">xBHxHH", frame, position)
        if marker in _JPEG_FRAMES:
            return rows, columns
        position += 2 + length
    return None


def padding_range(dataset: Any, dtype: DType) -> tuple[int, int] | None:
    """The lowest and highest value that only pad the image. Writers often give them the wrong sign."""
    first = dataset.get("PixelPaddingValue")
    if not isinstance(first, int) or dataset.SamplesPerPixel > 1 or dataset.PhotometricInterpretation == _PALETTE:
        return None
    last = dataset.get("PixelPaddingRangeLimit")
    ends = np.array([first, last if isinstance(last, int) else first]).astype(dtype)
    return int(ends.min()), int(ends.max())


def store(dataset: Any, values: HostArray) -> None:
    """Replace the pixels with values like those that `decoded` gave."""
    syntax = dataset.file_meta.TransferSyntaxUID
    if dataset.PhotometricInterpretation == _PALETTE:
        for element in [each for each in dataset if "PaletteColor" in each.keyword]:
            del dataset[element.tag]
        dataset.BitsAllocated = dataset.BitsStored = 8
        dataset.SamplesPerPixel = 3
    if dataset.SamplesPerPixel == 3:
        dataset.PhotometricInterpretation = "RGB"
        dataset.PlanarConfiguration = 0
    bits = dataset.BitsStored - (values.dtype.kind == "i")
    if dataset.BitsAllocated != 8 * values.itemsize or values.max() >= 2**bits or values.min() < -(2**bits):
        raise FileError(f"the values do not fit its {dataset.BitsStored} bits")
    dataset.HighBit = dataset.BitsStored - 1

    if syntax.is_compressed:
        dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        for keyword in ("ExtendedOffsetTable", "ExtendedOffsetTableLengths", "EncapsulatedPixelDataValueTotalLength"):
            dataset.pop(keyword, None)
        if any(icon["PixelData"].is_undefined_length for icon in dataset.get("IconImageSequence", ())):
            del dataset.IconImageSequence  # it is compressed, which only a compressed file allows
    if syntax in _ALWAYS_LOSSY:
        dataset.LossyImageCompression = "01"
    content = values.astype(values.dtype.newbyteorder("<" if syntax.is_little_endian else ">")).tobytes()
    dataset.add_new("PixelData", "OW" if values.itemsize > 1 else "OB", content + bytes(len(content) % 2))
    for keyword, value in (("SmallestImagePixelValue", values.min()), ("LargestImagePixelValue", values.max())):
        if keyword in dataset and values.itemsize <= 2:
            dataset.add_new(keyword, "SS" if values.dtype.kind == "i" else "US", int(value))
