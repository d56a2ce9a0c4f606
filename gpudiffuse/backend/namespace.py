"""The few things that the array API standard leaves to each library."""

import sys
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any
Namespace: TypeAlias = Any


def namespace(array: Array) -> Namespace:
    # NumPy follows the standard itself, and wrapping it would double our import time.
    if isinstance(array, np.ndarray | np.generic):
        return np
    from array_api_compat import array_namespace

    return array_namespace(array)


def is_from(library: str, kind: str, value: object) -> bool:
    """Whether `value` is a `library.kind`, without importing the library."""
    return isinstance(value, getattr(sys.modules.get(library), kind, ()))


def as_array(value: Any) -> Array:
    """Return arrays of any library as they are, except that CPU tensors are viewed through NumPy."""
    if is_from("torch", "Tensor", value):
        value = value.detach()
        if str(value.dtype) == "torch.bfloat16":
            value = value.float()
        return value.numpy() if value.device.type == "cpu" else value
    if not isinstance(value, np.ndarray | np.generic) and (
        hasattr(value, "__array_namespace__") or is_from("cupy", "ndarray", value)
    ):
        return value
    return np.asarray(value)


def as_kind_of(original: Any, result: Array) -> Array:
    """Undo `as_array`."""
    if not is_from("torch", "Tensor", original):
        return result
    torch = sys.modules["torch"]
    tensor = torch.as_tensor(result)
    return tensor.to(original.dtype) if (original.dtype, tensor.dtype) == (torch.bfloat16, torch.float32) else tensor


def to_host(array: Array) -> Array:
    """Return a NumPy array. For an array on a GPU this waits for the device."""
    if isinstance(array, np.ndarray | np.generic):
        return np.asarray(array)
    if is_from("cupy", "ndarray", array):
        return array.get()
    if is_from("torch", "Tensor", array):
        return array.detach().cpu().numpy()
    xp = namespace(array)
    if xp.__name__ == "array_api_strict":
        array = array.to_device(xp.Device("CPU_DEVICE"))
    return np.asarray(array)


def beside(like: Array, values: Any, dtype: Any = None) -> Array:
    """Return `values` in the library and on the device of `like`, by default in its dtype too."""
    xp = namespace(like)
    values = as_array(values)
    if namespace(values) is not xp or values.device != like.device:
        host = to_host(values)
        values = xp.asarray(np.array(host, host.dtype.newbyteorder("="), order="C"), device=like.device)
    return xp.astype(values, like.dtype if dtype is None else dtype, copy=False)


def contiguous(array: Array) -> Array:
    """Return the array in C order, aligned, copying only if needed."""
    if isinstance(array, np.ndarray):
        return np.require(array, requirements=["C", "A"])
    xp = namespace(array)
    if hasattr(xp, "ascontiguousarray"):
        return xp.ascontiguousarray(array)
    return xp.reshape(xp.asarray(xp.reshape(array, (-1,)), copy=True), array.shape)


def section(array: Array, axis: int, start: int | None, stop: int | None, step: int | None = None) -> Array:
    """Slice one axis."""
    return array[(slice(None),) * (axis % array.ndim) + (slice(start, stop, step), ...)]


def shifted(array: Array, axis: int, side: int) -> Array:
    """Return each element's neighbour on one side, with the edge replicated."""
    n = array.shape[axis]
    if side < 0:
        parts = [section(array, axis, 0, 1), section(array, axis, 0, n - 1)]
    else:
        parts = [section(array, axis, 1, n), section(array, axis, n - 1, n)] if n > 1 else [array]
    return namespace(array).concat(parts, axis=axis)


def widest_float(like: Array) -> Any:
    """float64, unless the array's device has none."""
    xp = namespace(like)
    return xp.__array_namespace_info__().dtypes(device=like.device, kind="real floating").get("float64", xp.float32)


def numpy_dtype(array: Array) -> np.dtype[Any]:
    if isinstance(array.dtype, np.dtype):
        return array.dtype
    return np.dtype(str(array.dtype).rpartition(".")[2])


def cast(array: Array, dtype: Any) -> Array:
    """Convert to a dtype named the NumPy way, without a copy if there is nothing to do."""
    xp = namespace(array)
    return xp.astype(array, dtype if xp is np else getattr(xp, np.dtype(dtype).name), copy=False)


def working_dtype(name: str, dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The float type that holds values of `dtype` exactly, where one does."""
    if dtype.kind not in "fiu":
        advice = {"b": "convert it with astype(float)", "c": "pass its real and imaginary parts as channels"}
        raise TypeError(
            f"{name} must hold integers or real floats, got dtype {dtype}; "
            + advice.get(dtype.kind, "pass a numeric array")
        )
    return np.dtype(np.float32 if dtype.itemsize <= (4 if dtype.kind == "f" else 2) else np.float64)
