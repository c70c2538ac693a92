"""NumPy, MATLAB and HDF5 files: named arrays, among which the signal, the rate and the lead names are looked for."""

import math
import os
import re
import struct
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from ...errors import EcgError, require
from ..beat_columns import Column, find_beat_layout, from_beat_columns
from ..channels import MAX_CHANNELS, Channel, Request, assemble, check_inflated, check_size, check_unpacked, time_of_day
from ..column_names import RATE_NAME, TIME_NAME, name_and_unit, opensignals_scale, rate_of_interval
from ..leads import is_ecg, select_channels
from ..recording import MAX_LEADS, MIN_RATE, BeatTimes, Recording, Source, check_rate, default_leads
from ..tables import Table, check_not_beats, from_table
from ..times import looks_like_time
from ..units import SECONDS, millivolts

if TYPE_CHECKING:
    import h5py

LEADS_NAME = re.compile(r"(leads?|channels?|ch|sig)_?(names?|labels?)?|labels|columns", re.I)
_INTERVAL = re.compile(r"isi|dt|sampl(e|ing)_?(interval|period)", re.I)
SIGNAL_NAME = re.compile(r"val|signals?|p_signal|data|array|x|arr_0|tracings", re.I)
_SEVERAL = "Save one recording a file, or give a stack of them to `ecg-lm finetune`, `classify` or `embed`."
_MAT_COMPRESSED = 15
_LOOKED_AT = 4000  # values
_SHORTEST = 21  # samples; shorter arrays are taken for settings

_LONGEST_CELL = 512  # items of a MATLAB cell array that could be names or units


def npy_header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], bool, np.dtype]:
    """An array's shape, whether it is in Fortran order, and its type, checked against the `size` of its file."""
    version = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = read(file)
    if dtype.hasobject:
        raise EcgError("It holds pickled objects, which are never loaded. Save plain numeric arrays.")
    if (needed := math.prod(shape) * dtype.itemsize) > size - file.tell():
        raise EcgError(f"It is truncated: it holds {size - file.tell():,} of {needed:,} bytes. Copy it again.")
    return shape, fortran, dtype


def _check_one_recording(name: str, shape: tuple[int, ...]) -> None:
    check_size(math.prod(shape), 1)
    if sum(size > 1 for size in shape) > 2:
        raise EcgError(f"{name} has shape {shape}. {_SEVERAL}")


def read_numpy(path: Path, request: Request) -> Source:
    """Read `.npy` or `.npz`."""
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            file.seek(0)
            _check_one_recording("The array", npy_header(file, path.stat().st_size)[0])
            return from_arrays({"array": np.load(path, allow_pickle=False)}, request)
    with zipfile.ZipFile(path) as archive:
        check_unpacked(sum(entry.file_size for entry in archive.infolist()), path)
        for entry in archive.infolist():
            with archive.open(entry) as member:
                check_size(math.prod(npy_header(member, entry.file_size)[0]), 1)
    with np.load(path, allow_pickle=False) as arrays:
        return from_arrays(dict(arrays), request)


def _compressed_elements(path: Path) -> Iterator[bytes]:
    """The variables of a version 5 to 7 file that are compressed."""
    with path.open("rb") as file:
        header = file.read(128)
        order = {b"IM": "<", b"MI": ">"}.get(header[126:])
        while order and len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            if file.tell() + size > path.stat().st_size:
                raise EcgError("It is truncated. Copy it again.")
            if kind == _MAT_COMPRESSED:
                yield file.read(size)
            else:
                file.seek(size, os.SEEK_CUR)


def read_matlab(path: Path, request: Request) -> Source:
    """Read a `.mat` file of version 4 to 7."""
    from scipy.io import loadmat, whosmat

    check_inflated(_compressed_elements(path), path)
    values = sum(math.prod(shape) for _, shape, _ in whosmat(path))
    check_size(values, 1)
    check_unpacked(values, path)
    try:
        return from_arrays(loadmat(path, simplify_cells=True), request)
    except OSError as error:
        raise EcgError("It is truncated. Copy it again.") from error


def _flatten(values: Mapping[str, Any]) -> Iterator[tuple[str, np.ndarray]]:
    """The arrays, with the fields of structs and structured arrays under their own names."""
    for name, value in values.items():
        if isinstance(value, dict):
            yield from _flatten(value)
        elif getattr(getattr(value, "dtype", None), "names", None):
            yield from _flatten({field: value[field] for field in value.dtype.names})
        elif not name.startswith("__") and isinstance(value, np.ndarray | np.generic | str | int | float):
            yield name, np.squeeze(value)


def _choose(signals: list[tuple[str, np.ndarray]], request: Request) -> list[tuple[str, np.ndarray]]:
    """The arrays named by the caller; else those named as ECG; else the one with a usual name; else the only one."""
    asked = {str(lead).casefold() for lead in request.leads or ()}
    for fits in (lambda name: name.casefold() in asked, is_ecg, SIGNAL_NAME.fullmatch, lambda n: is_ecg(n) is None):
        if found := [(name, array) for name, array in signals if fits(name)]:
            vectors = len({array.shape for _, array in found}) == 1 and found[0][1].ndim == 1
            if len(found) == 1 or (vectors and all(is_ecg(name) or name.casefold() in asked for name, _ in found)):
                return found
            break
    listed = ", ".join(f"{name} {array.shape}" for name, array in signals) or "no long numeric array"
    raise EcgError(f"It is not clear which array is the ECG (found: {listed}). Name it with --lead (leads=).")


def stated_rate(numeric: list[tuple[str, np.ndarray]], texts: dict[str, list[str]], request: Request) -> float | None:
    """From a rate, or from an interval in the unit that another variable names, else in seconds."""
    rates = set()
    for name, array in numeric:
        if array.size == 1 and RATE_NAME.fullmatch(name):
            rates.add(check_rate(array))
        elif array.size == 1 and _INTERVAL.fullmatch(name):
            unit = texts.get(f"{name}_units") or texts.get(f"{name}_unit") or ["s"]
            rate = rate_of_interval(float(array) * SECONDS.get(unit[0].lower(), math.nan))
            rates |= {rate} if rate >= MIN_RATE else set()
    if len(rates) > 1 and request.sampling_rate is None:
        raise EcgError(f"It states several rates: {sorted(rates)} Hz. Pass --sampling-rate (sampling_rate=).")
    return rates.pop() if len(rates) == 1 else None


def _labchart(numbers: dict[str, np.ndarray], texts: dict[str, list[str]], request: Request) -> Recording:
    """LabChart joins all channels in one vector, and counts from 1."""
    names = texts["titles"]
    if numbers["datastart"].size != len(names):
        raise EcgError("It holds several LabChart blocks. Export one block a file.")
    keys = ("datastart", "dataend", "samplerate", "unittextmap")
    channels = [
        Channel(name, texts["unittext"][int(unit) - 1], float(rate), numbers["data"][int(start) - 1 : int(end)])
        for name, start, end, rate, unit in zip(names, *(np.ravel(numbers[key]) for key in keys), strict=True)
        if start > 0
    ]
    if numbers["data"].dtype.kind != "f":
        channels = [channel._replace(unit="counts") for channel in channels]
    return assemble(channels, request)


def _beat_times(numeric: list[tuple[str, np.ndarray]], stated: float | None, request: Request) -> BeatTimes | None:
    """The beats of a file that holds no signal. With a rate, only their name can say that they are none."""
    arrays = [(name, array) for name, array in numeric if array.size > 1]
    if not arrays or any(array.shape != (arrays[0][1].size,) for _, array in arrays):
        return None
    if len(arrays) > 1 and any(SIGNAL_NAME.fullmatch(name) for name, _ in arrays):
        return None
    rate = stated or request.sampling_rate
    first = [Column(*name_and_unit(name), array[:_LOOKED_AT].astype(float)) for name, array in arrays]
    if (layout := find_beat_layout(first, Request(rate, request.leads), by_values=rate is None)) is None:
        return None
    columns = [column._replace(values=array.astype(float)) for column, (_, array) in zip(first, arrays, strict=True)]
    return from_beat_columns(layout, columns, "value {}".format)


def from_arrays(values: Mapping[str, Any], request: Request) -> Source:
    """Find the signal, its rate, and its leads' names and units among named values."""
    arrays = list(_flatten(values))
    numeric = [(name, array) for name, array in arrays if array.dtype.kind in "iuf"]
    texts = {
        name: [str(v).strip() for v in np.ravel(a)[:MAX_CHANNELS].astype(str)]
        for name, a in arrays
        if a.dtype.kind in "USO"
    }
    if "titles" in texts and {"data", "datastart", "dataend"} <= dict(numeric).keys():
        return _labchart(dict(numeric), texts, request)
    stated = stated_rate(numeric, texts, request)
    if beats := _beat_times(numeric, stated, request):
        return beats

    found = _choose([(n, a) for n, a in numeric if a.size >= _SHORTEST and not TIME_NAME.search(n)], request)
    name, signal = found[0]
    if signal.ndim == 1:
        names = [name if len(found) > 1 or not SIGNAL_NAME.fullmatch(name) else "0" for name, _ in found]
        signal = np.stack([array for _, array in found], axis=1) if len(found) > 1 else signal[:, None]
    elif signal.ndim == 2 and min(signal.shape) <= MAX_LEADS:
        signal = signal.T if signal.shape[0] < signal.shape[1] else signal
        names = default_leads(signal.shape[1])
    else:
        if signal.ndim == 2:
            check_not_beats(signal)
        raise EcgError(f"{name} has shape {signal.shape}. {_SEVERAL}")
    times = next((a for n, a in numeric if TIME_NAME.search(n) and a.shape == signal.shape[:1]), None)
    if times is None and names[:2] == ["0", "1"] and looks_like_time(signal[:5000, 0].astype(float)):
        times = signal[:, 0]
        signal = signal[:, 1:]
        names = default_leads(len(names) - 1)
    asked_array = any(str(lead).casefold() == name.casefold() for lead in request.leads or ())
    listed = next((own for n, own in texts.items() if LEADS_NAME.fullmatch(n) and len(own) == len(names)), None)
    names, named = listed or names, bool(listed) or found[0][1].ndim == 1
    stated_units = (found for n, found in texts.items() if n.lower() in ("unit", "units"))
    units = next((found * (len(names) // len(found)) for found in stated_units if len(found) in (1, len(names))), None)
    chosen = select_channels(names, None if asked_array and name not in names else request.leads, units)
    leads = [names[i] for i in chosen]
    units = [units[i] if units else "" for i in chosen]
    signal = signal[:, chosen].astype(np.float32)
    signal *= np.array([millivolts(unit) or 1.0 for unit in units], np.float32)
    table = Table(signal, leads, leads, units, stated, where="sample {}".format)
    table.times = None if times is None else times.astype(float)
    return replace(from_table(table, request), named=named)


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def local_datasets(file: "h5py.File") -> list["h5py.Dataset"]:
    """Those whose values lie in this file itself. Links to other files are never followed."""
    found = []
    file.visititems(lambda _, item: found.append(item) if hasattr(item, "dtype") and hasattr(item, "shape") else None)
    if any(dataset.is_virtual or dataset.external for dataset in found):
        raise EcgError("It keeps its values in other files, which are never opened. Save it as one file.")
    for dataset in found:  # a chunk is unpacked whole, however little of it is in use
        check_unpacked(math.prod(dataset.chunks or (0,)) * dataset.dtype.itemsize, Path(file.filename))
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
