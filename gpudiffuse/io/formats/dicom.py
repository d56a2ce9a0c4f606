"""DICOM, through pydicom. A result is marked as derived, and gets identifiers of its own."""

import hashlib
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import uid

from ...backend.arrays import HostArray
from ..disk import Stored
from ..export import as_plane, exported
from ..format import Handler, Opened, Options, SlicePlace
from ..inventory import Inventory
from ..picture import Picture, with_stored_mask
from . import dicom_pixels

# Their values name things, or were computed, and have no noise.
_NOT_MEASURED = {"SEG": "a segmentation", "RTDOSE": "a dose plan"}
# Elements that follow from the new pixels, or that mark the result as derived.
_REBUILT = {
    *("SOPInstanceUID", "SeriesInstanceUID", "ImageType", "FrameType", "DerivationDescription", "SourceImageSequence"),
    *dicom_pixels.OF_CODING,
}
_MOST_DESCRIPTION = 1024
_POSITION_DECIMALS = 3  # slices whose directions agree this far are parallel


class Dicom(Handler):
    def open(self, path: Path, options: Options) -> Opened:
        dataset = pydicom.dcmread(path)
        data = dicom_pixels.decoded(dataset, options)
        scalings = _scalings(dataset)
        if len(scalings) > 1:  # frames in different units are each an image of their own
            pictures = [_picture(dataset, *each, has_frames=False) for each in zip(data, scalings, strict=True)]
        else:
            pictures = [_picture(dataset, data, scalings[0], has_frames=dicom_pixels.frame_count(dataset) > 1)]

        def rewrite(target: Path, arrays: list[Stored]) -> None:
            if all(array is picture.data for array, picture in zip(arrays, pictures, strict=True)):
                shutil.copyfile(path, target)
                return
            result = pydicom.dcmread(path)
            dicom_pixels.store(result, np.stack([array[...] for array in arrays]).reshape(data.shape))
            _mark_as_derived(result, options.history)
            result.preamble = bytes(128)  # it may have described the old pixels as a TIFF
            pydicom.dcmwrite(target, result, enforce_file_format=True)

        kind = "bilevel" if dataset.BitsAllocated == 1 else _NOT_MEASURED.get(str(dataset.get("Modality")))
        return Opened(pictures, rewrite, left=dict.fromkeys(range(len(pictures)), kind) if kind else {})

    def write_new(self, target: Path, picture: Picture) -> None:
        """Write a secondary capture, which belongs to no patient."""
        values = as_plane(
            exported(picture, "*ZYXC"), "DICOM", dtypes=("uint8", "uint16", "int16"), channel_counts=(1, 3)
        )
        dataset = pydicom.Dataset()
        is_colour = values.shape[2] == 3
        dataset.set_pixel_data(
            values if is_colour else values[..., 0], "RGB" if is_colour else "MONOCHROME2", 8 * values.itemsize
        )
        dataset.SOPClassUID = uid.SecondaryCaptureImageStorage
        dataset.StudyInstanceUID = uid.generate_uid()
        dataset.SeriesInstanceUID = uid.generate_uid()
        dataset.ImageType = ["DERIVED", "SECONDARY"]
        dataset.Modality = "OT"
        dataset.ConversionType = "WSD"
        pydicom.dcmwrite(target, dataset, enforce_file_format=True)

    def inventory(self, path: Path) -> Inventory:
        dataset = pydicom.dcmread(path, defer_size="1 MB")
        inventory = Inventory([(dataset.Rows, dataset.Columns, dicom_pixels.frame_count(dataset))])
        inventory.add("the DICOM header")
        inventory.add("the kind of compression", dataset.file_meta.TransferSyntaxUID, is_carried=True)
        if dataset.PhotometricInterpretation == "MONOCHROME1":
            inventory.add("that its lowest values are white")
        _list_elements(dataset, inventory)
        return inventory

    def slice_place(self, path: Path) -> SlicePlace | None:
        dataset = pydicom.dcmread(path, stop_before_pixels=True)
        directions = np.array(dataset.get("ImageOrientationPatient") or (), float)
        position = np.array(dataset.get("ImagePositionPatient") or (), float)
        if dicom_pixels.frame_count(dataset) > 1 or directions.shape != (6,) or position.shape != (3,):
            return None
        alike = ("SeriesInstanceUID", "Rows", "Columns", "PixelSpacing", "EchoNumbers", "TemporalPositionIdentifier")
        volume = (*(str(dataset.get(name)) for name in alike), *directions.round(_POSITION_DECIMALS).tolist())
        return SlicePlace(volume, float(np.cross(directions[:3], directions[3:]) @ position))


def _list_elements(dataset: Any, inventory: Inventory) -> None:
    for tag in sorted(dataset.keys()):
        keyword = pydicom.datadict.keyword_for_tag(tag)
        if keyword in _REBUILT or not tag.element:  # the length of a group is no longer written
            continue
        element = dataset[tag]
        name = "the palette" if "PaletteColor" in keyword else keyword or f"element {tag}"
        inventory.add(name, b"" if element.VR == "SQ" else element.value or b"", is_carried=True)
        for item in element.value if element.VR == "SQ" else ():
            _list_elements(item, inventory)


def _for_each_frame(dataset: Any, sequence: str, keyword: str) -> list[Any]:
    """An element's values: one for all frames, one for each, or none."""
    for groups in ("SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence"):
        items = [item for group in dataset.get(groups, ()) for item in group.get(sequence, ())[:1]]
        if values := [item.get(keyword) for item in items if item.get(keyword) is not None]:
            return values
    return [dataset.get(keyword)] * (dataset.get(keyword) is not None)


def _slice_distance(dataset: Any) -> float | None:
    """How far apart the frames lie; None if they are not the slices of one volume, in their order."""
    positions = np.array(_for_each_frame(dataset, "PlanePositionSequence", "ImagePositionPatient"), float)
    if len(positions) > 1:
        steps = np.diff(positions, axis=0)
        distance = float(np.linalg.norm(steps[0]))
        is_even = np.abs(steps - steps[0]).max() < 0.1 * distance
        return distance if is_even else None
    pointers = np.ravel(dataset.get("FrameIncrementPointer", ())).tolist()
    is_of_slices = pointers in ([], [pydicom.tag.Tag("SliceVector")])
    distances = _for_each_frame(dataset, "PixelMeasuresSequence", "SpacingBetweenSlices")
    if is_of_slices and distances:
        return abs(float(distances[0])) or None
    return None


def _scalings(dataset: Any) -> list[tuple[float, float]]:
    """The slope and intercept of all frames, or of each if they differ."""
    slopes, intercepts = (
        _for_each_frame(dataset, "PixelValueTransformationSequence", keyword) or [default]
        for keyword, default in (("RescaleSlope", 1), ("RescaleIntercept", 0))
    )
    pairs = [(float(slope) or 1.0, float(intercept)) for slope, intercept in np.broadcast(slopes, intercepts)]
    return pairs if len(set(pairs)) > 1 else pairs[:1]


def _picture(dataset: Any, data: HostArray, scaling: tuple[float, float], *, has_frames: bool) -> Picture:
    spacing = {}
    for sizes in _for_each_frame(dataset, "PixelMeasuresSequence", "PixelSpacing")[:1]:
        spacing = dict(zip("YX", map(float, np.ravel(sizes)), strict=False))
    axes = "YX"
    if has_frames:
        distance = _slice_distance(dataset)
        axes = "ZYX" if distance else "TYX"
        spacing |= {"Z": distance} if distance else {}
    is_colour = data.ndim > len(axes)
    has_spare_bits = data.dtype.kind == "u" and not is_colour and dataset.BitsStored < 8 * data.itemsize
    lowest, highest = dicom_pixels.padding_range(dataset, data.dtype) or (None, None)
    picture = Picture(
        data,
        axes + "C" * is_colour,
        spacing,
        unit="mm" * bool(spacing),
        nodata=lowest,
        colour="rgb" if is_colour else "grey",
        bits=dataset.BitsStored if has_spare_bits else None,
        scaling=scaling,
    )
    if lowest != highest:
        return with_stored_mask(picture, (data < lowest) | (data > highest))
    return picture


def _mark_as_derived(dataset: Any, history: str) -> None:
    """The new series follows from the old one and the settings, so its slices share it even over several runs."""
    source = pydicom.Dataset()
    source.ReferencedSOPClassUID = dataset.get("SOPClassUID")
    source.ReferencedSOPInstanceUID = dataset.get("SOPInstanceUID")
    dataset.SourceImageSequence = [*dataset.get("SourceImageSequence", ()), source]
    earlier = dataset.get("DerivationDescription")
    dataset.DerivationDescription = "; ".join(filter(None, (earlier, history)))[-_MOST_DESCRIPTION:]

    pixels = hashlib.sha256(dataset.PixelData).hexdigest()
    dataset.SOPInstanceUID = uid.generate_uid(entropy_srcs=[str(dataset.get("SOPInstanceUID")), history, pixels])
    dataset.SeriesInstanceUID = uid.generate_uid(entropy_srcs=[str(dataset.get("SeriesInstanceUID")), history])
    dataset.file_meta.MediaStorageSOPInstanceUID = dataset.SOPInstanceUID

    if not dataset.get("ImageType"):
        dataset.ImageType = ["DERIVED", "SECONDARY"]
    groups = [*dataset.get("SharedFunctionalGroupsSequence", ()), *dataset.get("PerFrameFunctionalGroupsSequence", ())]
    for element in [dataset["ImageType"], *(each for group in groups for each in group.iterall())]:
        if element.keyword in ("ImageType", "FrameType") and element.VM:
            element.value = ["DERIVED", *(element.value[1:] if element.VM > 1 else ())]
