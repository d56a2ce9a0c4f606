"""The few things that the array API standard leaves to each library."""

import functools
import sys
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from . import cupy_device, progress
from .arrays import Array, DType, Field, HostArray, Namespace, UserArray, is_from

_WITHOUT_CUPY = (
    "a CUDA tensor needs CuPy to reach gpudiffuse's kernels, so PyTorch's own operations are used, far more slowly; "
    "install gpudiffuse with the extra cuda12 or cuda13"
)
_NO_GRADIENT = (
    "gpudiffuse is not differentiable, so no gradient flows through its result; "
    "pass tensor.detach(), or call it under torch.no_grad()"
)
_NAMESPACES: dict[type, Namespace] = {}


def namespace(array: Array) -> Namespace:
    """The module whose functions work on this array."""
    kind = type(array)
    if kind not in _NAMESPACES:
        _NAMESPACES[kind] = _find_namespace(array)
    return _NAMESPACES[kind]


def _find_namespace(array: Array) -> Namespace:
    # NumPy follows the standard itself, and wrapping it would double our import time.
    if isinstance(array, np.ndarray | np.generic):
        return np
    from array_api_compat import array_namespace

    return array_namespace(array)


def as_array(value: UserArray) -> Array:
    """Return arrays of any library as they are, except that tensors are viewed through NumPy or CuPy."""
    if is_from("torch", "Tensor", value):
        return _from_tensor(value)
    is_foreign = hasattr(value, "__array_namespace__") or is_from("cupy", "ndarray", value)
    if is_foreign and not isinstance(value, np.ndarray | np.generic):
        return value
    return np.asarray(value)


def _from_tensor(tensor: UserArray) -> Array:
    tensor = tensor.detach()
    if str(tensor.dtype) == "torch.bfloat16":  # NumPy has no such dtype
        tensor = tensor.float()
    if tensor.device.type == "cpu":
        return tensor.numpy()
    if tensor.device.type == "cuda":
        try:
            return cupy_device.view_of_tensor(tensor)
        except ImportError:
            warnings.warn(_WITHOUT_CUPY, RuntimeWarning, stacklevel=2)
    return tensor


def as_kind_of(original: UserArray, result: Array) -> UserArray:
    """Undo `as_array`: the result becomes a tensor if the original was one."""
    if not is_from("torch", "Tensor", original):
        return result
    torch = sys.modules["torch"]
    if original.requires_grad and torch.is_grad_enabled():
        warnings.warn(_NO_GRADIENT, UserWarning, stacklevel=3)
    if gpu := cupy_device.device_of(result):
        with gpu.activate():
            tensor = cupy_device.tensor_of(result)
    else:
        tensor = torch.as_tensor(result)
    if original.dtype == torch.bfloat16 and tensor.dtype == torch.float32:
        return tensor.to(original.dtype)
    return tensor


def to_host(array: UserArray) -> HostArray:
    """Return a NumPy array. For an array on a GPU this waits for the device."""
    if isinstance(array, np.ndarray | np.generic):
        return np.asarray(array)
    if gpu := cupy_device.device_of(array):
        with gpu.activate():  # or the copy would wait for another device's stream
            return gpu.fetch(array)
    if is_from("torch", "Tensor", array):
        return array.detach().cpu().numpy()
    xp = namespace(array)
    if xp.__name__ == "array_api_strict":
        array = array.to_device(xp.Device("CPU_DEVICE"))
    return np.asarray(array)


def asarray_like(like: Array, values: UserArray, dtype: Any = None) -> Array:
    """Return `values` in the library and on the device of `like`, by default in its dtype too."""
    xp = namespace(like)
    array = as_array(values)
    if namespace(array) is not xp or array.device != like.device:
        host = to_host(array)
        native = np.array(host, host.dtype.newbyteorder("="), order="C")
        array = xp.asarray(native, device=like.device)
    if dtype is None:
        dtype = like.dtype
    return xp.astype(array, dtype, copy=False)


def contiguous(array: Array) -> Array:
    """Return the array in C order, aligned, copying only if needed."""
    if isinstance(array, np.ndarray):
        return np.require(array, requirements=["C", "A"])
    xp = namespace(array)
    if hasattr(xp, "ascontiguousarray"):
        return xp.ascontiguousarray(array)
    # The standard has no memory order, but a flat copy can only be contiguous.
    flat = xp.asarray(xp.reshape(array, (-1,)), copy=True)
    return xp.reshape(flat, array.shape)


def section(array: Array, axis: int, start: int | None, stop: int | None, step: int | None = None) -> Array:
    """Slice one axis."""
    leading = (slice(None),) * (axis % array.ndim)
    return array[(*leading, slice(start, stop, step), ...)]


def shifted(array: Array, axis: int, side: int) -> Array:
    """Return each element's neighbour on one side, -1 or 1, with the edge replicated."""
    progress.pulse()  # every stencil of the array engine comes through here
    length = array.shape[axis]
    if side < 0:
        parts = [section(array, axis, 0, 1), section(array, axis, 0, length - 1)]
    elif length > 1:
        parts = [section(array, axis, 1, length), section(array, axis, length - 1, length)]
    else:
        parts = [array]
    return namespace(array).concat(parts, axis=axis)


def clipped(values: Array, low: float | None = None, high: float | None = None) -> Array:
    """Like `xp.clip`, which makes CuPy wait for the device."""
    if isinstance(values, np.ndarray | np.generic):
        return np.clip(values, low, high)
    xp = namespace(values)
    if low is not None:
        values = xp.maximum(values, xp.full((), low, dtype=values.dtype, device=values.device))
    if high is not None:
        values = xp.minimum(values, xp.full((), high, dtype=values.dtype, device=values.device))
    return values


def add_up(terms: Iterable[Field]) -> Array:
    """The sum of some terms, at least one of which is an array."""
    total: Any = 0
    for term in terms:
        total = total + term
    return total


def widest_float(like: Array) -> Any:
    """The library's float64, or its float32 if the array's device has no float64."""
    xp = namespace(like)
    floats = xp.__array_namespace_info__().dtypes(device=like.device, kind="real floating")
    return floats.get("float64", xp.float32)


@functools.cache
def _dtype_in(xp: Namespace, dtype: Any) -> Any:
    return getattr(xp, np.dtype(dtype).name)  # NumPy takes several microseconds to spell a name


def cast(array: Array, dtype: Any) -> Array:
    """Convert to a dtype named the NumPy way, without a copy if there is nothing to do."""
    xp = namespace(array)
    if xp is not np:
        dtype = _dtype_in(xp, dtype)
    return xp.astype(array, dtype, copy=False)


def working_dtype(name: str, dtype: DType) -> DType:
    """The float type that holds values of `dtype` exactly, where one does. `name` is for the error."""
    if dtype.kind not in "fiu":
        remedies = {"b": "convert it with astype(float)", "c": "pass its real and imaginary parts as channels"}
        remedy = remedies.get(dtype.kind, "pass a numeric array")
        raise TypeError(f"{name} must hold integers or real floats, got dtype {dtype}; {remedy}")
    if dtype.itemsize <= 2 or (dtype.kind == "f" and dtype.itemsize == 4):
        return np.dtype(np.float32)
    return np.dtype(np.float64)
