"""HDF5, through `h5py`: MATLAB 7.3, OpenSignals, or any named arrays."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import EcgError, require
from ..beat_times import Source
from ..channels import Channel, Request, assemble, check_unpacked, time_of_day
from ..leads import is_ecg
from ..recording import Recording
from .array_files import from_arrays
from .text.devices import opensignals_scale

if TYPE_CHECKING:
    import h5py

_LONGEST_CELL = 512  # items of a MATLAB cell array that could be names or units


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def local_datasets(file: "h5py.File") -> list["h5py.Dataset"]:
    """Those whose values lie in this file itself. Links to other files are never followed."""
    found = []
    file.visititems(lambda _, item: found.append(item) if hasattr(item, "dtype") and hasattr(item, "shape") else None)
    if any(dataset.is_virtual or dataset.external for dataset in found):
        raise EcgError("It keeps its values in other files, which are never opened. Save it as one file.")
    return [dataset for dataset in found if dataset.shape is not None]


def attribute_values(holder: "h5py.HLObject") -> dict[str, object]:
    """The attributes of a file, group or array, with bytes as text."""
    return {name: _text(value) if isinstance(value, bytes) else value for name, value in holder.attrs.items()}


def _value(dataset: "h5py.Dataset", nested: bool = False) -> Any:
    """MATLAB stores its arrays transposed, its text as 16-bit numbers, and a cell array as references."""
    kind = _text(dataset.attrs.get("MATLAB_class", ""))
    if kind == "cell" and not nested and dataset.size <= _LONGEST_CELL:
        items = [dataset.file[reference] for reference in dataset[()].ravel()]
        if all(_text(item.attrs.get("MATLAB_class", "")) == "char" for item in items):
            return np.array(["".join(_value(item, nested=True)) for item in items])
    values = np.asarray(dataset[()])
    if kind == "char":
        rows: Any = [] if dataset.attrs.get("MATLAB_empty") else np.atleast_2d(values.T)
        return np.array([row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in rows], str)
    if values.dtype.kind in "OS":
        return np.array([_text(item) for item in values.ravel()[:_LONGEST_CELL]], str)
    return values.T if kind else values


def _opensignals(devices: list["h5py.Group"], request: Request) -> Recording:
    channels = []
    for device in devices:
        raw, about = device["raw"], device.attrs
        numbers = sorted(int(name[8:]) for name in raw if name.startswith("channel_"))
        for number, bits in zip(numbers, np.ravel(about["resolution"])[-len(numbers) :], strict=True):
            dataset = raw[f"channel_{number}"]
            sensor = _text(dataset.attrs.get("sensor", "RAW"))
            label = _text(dataset.attrs.get("label", f"CH{number}"))
            values = np.ravel(dataset[()]).astype(np.float32)
            unit = "counts"
            if is_ecg(sensor) and (scale := opensignals_scale(_text(about.get("device")), int(bits))):
                values, unit = (values - scale[0]) * scale[1], "mV"
            channels.append(Channel(f"{sensor} {label}", unit, float(about["sampling rate"]), values))
    return assemble(channels, request, time_of_day(_text(devices[0].attrs.get("time"))))


def read_hdf5(path: Path, request: Request) -> Source:
    """Read a device's channels, or else look among the arrays and their attributes."""
    with require("h5py", "labs").File(path, "r") as file:
        datasets = local_datasets(file)
        check_unpacked(sum(dataset.nbytes for dataset in datasets), path)
        datasets = [dataset for dataset in datasets if not dataset.name.startswith("/#")]
        raws = [dataset.parent for dataset in datasets if "/raw/channel_" in dataset.name]
        if devices := {raw.parent.name: raw.parent for raw in raws if "sampling rate" in raw.parent.attrs}:
            return _opensignals(list(devices.values()), request)
        tree: dict[str, Any] = {}
        for dataset in datasets:
            tree[dataset.name] = {dataset.name.rpartition("/")[2]: _value(dataset)}
        for holder in (file, *datasets, *(dataset.parent for dataset in datasets)):
            tree[f"{holder.name}@"] = attribute_values(holder)
    return from_arrays(tree, request)
