"""The R-peak detector: its network in torch, and how it is trained. The package itself runs it without torch."""

from collections.abc import Iterator
from itertools import groupby
from types import SimpleNamespace

import numpy as np
import torch
from safetensors.numpy import load_file, save_file
from torch import Tensor, nn
from torch.nn import functional

from .. import training
from ..data import load_database
from ..errors import EcgError
from ..signal import network
from ..signal.conditioning import WORKING_RATE
from ..signal.network import CELL, FILTER, FLOOR, FRAME, STEP, WEIGHTS_FILE
from ..signal.segments import QRS
from ..storage import atomic_folder, write_json
from .corpus.sources import (
    ALSO_IN_DS2,
    CUDB_RECORDS,
    VFDB_RECORDS,
    every_row,
    independent_qtdb,
    rows,
    training_noise,
)
from .corpus.synthetic_signals import noise_stock
from .detector_examples import (
    BEAT,
    FIBRILLATION,
    GAP,
    LENGTH,
    NOISE_OUTPUTS,
    Examples,
    Pools,
    Source,
    annotated,
    fibrillating,
    resampled,
    strip,
)
from .run import Run

DATA = (
    "mitdb DS1 without record 201, and the paced records",
    "svdb train",
    "qtdb without mitdb and svdb records",
    f"cudb {', '.join(CUDB_RECORDS)}",
    f"vfdb {', '.join(VFDB_RECORDS)}, flutter and fibrillation",
    "ludb train",
    "ptbxl folds 1 to 8, about 3,000 records, model-labelled by the detector of release 0.3's first vocabularies",
    "cinc2017 train, about 1,600 records, model-labelled by that detector and sleepecg",
    "nstdb first halves",
    "drawn waveforms",
)
MODEL_LABELS_FILE = WEIGHTS_FILE.with_name("model_labels.safetensors")
_RECORD_FILE = "training.json"
_FILTERS, _COARSE_SIZE = 16, 48
_FINE_SIZE = _FILTERS * STEP // FRAME
_FRAMES_A_CELL = CELL // FRAME

_EXAMPLES, _EXTREMES, _NOISES = 70_000, 14_000, 12_000


class _Taps(nn.Module):
    """A residual convolution with three taps."""

    def __init__(self, size: int, taps: tuple[int, int, int]) -> None:
        super().__init__()
        self.taps, self.mix = taps, nn.Linear(3 * size, size)

    def forward(self, x: Tensor) -> Tensor:
        reach = max(map(abs, self.taps))
        if self.taps == (-reach, 0, reach):  # the same sum, much faster
            kernel = self.mix.weight.unflatten(1, (1, 3, -1)).permute(0, 3, 1, 2)
            image = x[:, None].permute(0, 3, 1, 2)
            mixed = functional.conv2d(image, kernel, self.mix.bias, padding=(0, reach), dilation=(1, reach))
            return x + mixed.permute(0, 2, 3, 1)[:, 0].relu()
        padded = functional.pad(x, (0, 0, reach, reach))
        return x + self.mix(torch.cat([padded[:, reach + t : reach + t + x.shape[1]] for t in self.taps], -1)).relu()


def _known_loss(logits: Tensor, targets: Tensor) -> Tensor:
    weight = (targets >= 0).float()
    return functional.binary_cross_entropy_with_logits(logits, targets.clamp(min=0), weight)


class DetectorNetwork(nn.Module):
    """Learns from pairs of leads, so that each must find the beats alone and also know when to yield to the other."""

    config = SimpleNamespace(num_labels=1)

    def __init__(self) -> None:
        super().__init__()
        widths = torch.linspace(2, 9, _FILTERS)[:, None]
        time = (torch.arange(FILTER) - FILTER / 2) / widths
        self.filters = nn.Parameter(torch.randn(_FILTERS, FILTER) * torch.exp(-time.square() / 2) / widths.sqrt())
        self.fine = nn.Sequential(*(_Taps(_FINE_SIZE, taps) for taps in network.FINE_TAPS))
        self.down = nn.Linear(_FINE_SIZE * CELL // STEP, _COARSE_SIZE, bias=False)
        self.coarse = nn.Sequential(*(_Taps(_COARSE_SIZE, taps) for taps in network.COARSE_TAPS))
        self.up = nn.Linear(_COARSE_SIZE, _FINE_SIZE * CELL // STEP, bias=False)
        self.final = _Taps(_FINE_SIZE, network.FINAL_TAPS)
        self.beat, self.trust = (nn.Linear(_FINE_SIZE, STEP // FRAME, bias=False) for _ in range(2))
        self.beat_bias = nn.Parameter(torch.full((1,), -2.0))
        self.quality = nn.Linear(_COARSE_SIZE, 2)

    def _centred_filters(self) -> Tensor:
        return (self.filters - self.filters.mean(1, keepdim=True)).T

    def read(self, signal: Tensor, gap: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """As `network.read_leads`."""
        slopes = network.steepest_slopes(signal.cpu().numpy(), gap.cpu().numpy())
        gain = torch.from_numpy(network.gains(slopes)).to(signal.device).repeat_interleave(_FRAMES_A_CELL, 1)
        before = (FILTER - FRAME) // 2
        snippets = functional.pad(signal[:, None], (before, before), "replicate")[:, 0].unfold(1, FILTER, FRAME)
        filtered = ((snippets - snippets[..., before, None]) * gain[..., None]) @ self._centred_filters()
        fine = self.fine(((filtered.abs() + FLOOR**2).sqrt() - FLOOR).reshape(len(signal), -1, _FINE_SIZE))
        coarse = self.coarse(self.down(fine.reshape(len(signal), -1, self.down.in_features)))
        fine = self.final(fine + self.up(coarse).reshape(fine.shape))
        noise, fibrillation = self.quality(coarse).unbind(-1)
        return self.beat(fine).flatten(1).float() + self.beat_bias, self.trust(fine).flatten(1), noise, fibrillation

    def forward(self, frames: Tensor, labels: Tensor) -> SimpleNamespace:
        """The loss of `(batch, samples, 2)`."""
        gap = labels[..., GAP].transpose(1, 2) > 0
        signal = frames.transpose(1, 2).flatten(0, 1).contiguous()
        with torch.autocast(frames.device.type, torch.bfloat16):
            outputs = self.read(signal, gap.flatten(0, 1).repeat_interleave(FRAME, 1))
        beat, trust, noise, fibrillation = (output.float().unflatten(0, (-1, 2)) for output in outputs)
        target = labels[..., BEAT]
        cells = labels[:, _FRAMES_A_CELL // 2 :: _FRAMES_A_CELL].transpose(1, 2)
        vote = (trust.masked_fill(gap, -1e4).softmax(1) * beat).sum(1)
        loss = _known_loss(beat, target[:, None].expand_as(beat).masked_fill(gap, -1))
        loss = loss + 0.6 * _known_loss(vote, target.masked_fill(gap.all(1), -1))
        loss = loss + 0.06 * _known_loss(noise, cells[:, NOISE_OUTPUTS])
        loss = loss + 0.12 * _known_loss(fibrillation, cells[:, FIBRILLATION, None].expand_as(fibrillation))
        return SimpleNamespace(loss=loss)

    def arrays(self) -> dict[str, np.ndarray]:
        """The weights as `network.read_leads` takes them."""
        found = {"filters": self._centred_filters(), "beat.bias": self.beat_bias, "quality.bias": self.quality.bias}
        for name, module in self.named_modules():
            if isinstance(module, _Taps):
                found[f"{name}.weight"] = torch.cat(module.mix.weight.T.chunk(3), 1)
                found[f"{name}.bias"] = module.mix.bias
            elif isinstance(module, nn.Linear) and "." not in name:
                found[f"{name}.weight"] = module.weight.T
        return {name: value.detach().cpu().contiguous().numpy().copy() for name, value in found.items()}


def _ludb(data_dir: str | None) -> Iterator[Source]:
    """Each record's twelve leads, with each beat where the leads' marks centre."""
    for _, group in groupby(rows("ludb", data_dir, "train"), lambda row: row["patient"]):
        leads = list(group)
        times = np.sort(np.concatenate([row["wave_peaks"][row["wave_labels"] == QRS] for row in leads]))
        times = times * WORKING_RATE / leads[0]["sampling_rate"]
        peaks = [np.median(beat) for beat in np.split(times, np.flatnonzero(np.diff(times) > 0.15 * WORKING_RATE) + 1)]
        yield strip(np.concatenate([resampled(row) for row in leads]), np.array(peaks, np.int64), 0.28)


def _model_labelled(name: str, data_dir: str | None) -> Iterator[Source]:
    """The training records of PTB-XL or the Challenge whose beats are in `MODEL_LABELS_FILE`.

    They were marked by `detect_r_peaks(method="legacy")` of release 0.3, whose recipe shows how. A PTB-XL record has
    them if its leads agreed, and a Challenge record has the longest run of beats on which sleepecg agreed too.
    """
    saved = load_file(MODEL_LABELS_FILE)
    peaks = np.split(saved[f"{name}.peaks"].astype(np.int64), saved[f"{name}.ends"][:-1])  # at the working rate
    marked = dict(zip(saved[f"{name}.records"].tolist(), peaks, strict=True))
    split = load_database(name, data_dir, split="train")
    for index, record in enumerate(split.with_format(None)["record"][:]):
        if (number := int(record.removeprefix("A"))) in marked:
            yield strip(resampled(split[index]), marked[number], 0.2)


def sources(data_dir: str | None) -> Pools:
    """Each kind of source, with its share of the examples."""
    arrhythmias = [annotated(row) for row in rows("mitdb", data_dir, "ds1", "paced") if row["record"] != ALSO_IN_DS2]
    arrests = [row for row in every_row("cudb", data_dir) if row["record"] in CUDB_RECORDS]
    malignant = [row for row in every_row("vfdb", data_dir) if row["record"] in VFDB_RECORDS]
    return [
        (0.22, arrhythmias),
        (0.13, [annotated(row) for row in rows("svdb", data_dir, "train")]),
        (0.08, [annotated(row) for row in independent_qtdb(data_dir)]),
        (0.05, [annotated(row) for row in arrests]),
        (0.05, list(_ludb(data_dir))),
        (0.21, list(_model_labelled("ptbxl", data_dir))),
        (0.09, list(_model_labelled("cinc2017", data_dir))),
        (0.05, [piece for row in arrests + malignant for piece in fibrillating(row)]),
        (0.12, [None]),  # drawn hearts
    ]


def train(run: Run, epochs: int = 9) -> None:
    """Follow a fixed schedule."""
    for name in (WEIGHTS_FILE.name, _RECORD_FILE):
        if (run.output / name).exists() and not run.overwrite:
            raise EcgError(f"{run.output / name} exists. Choose another folder, or give --overwrite.")
    pools, rng = sources(run.data_dir), np.random.default_rng(run.seed)
    examples = Examples(noise_stock(training_noise(run.data_dir, WORKING_RATE), _NOISES, 2 * LENGTH, rng))
    torch.manual_seed(run.seed)
    model, seconds = DetectorNetwork(), 0.0
    # The extremes of rate and width join for a short second stage.
    stages = ((_EXAMPLES, False, epochs, 6e-3), (_EXTREMES, True, 2, 2e-3))
    for stage, (count, extreme, passes, learning_rate) in enumerate(stages):
        examples.add(pools, count, run.seed + stage, extreme)
        settings = training.TrainSettings(passes, 48, learning_rate, 0.02, "muon", seed=run.seed + stage)
        state_dir = run.progress / f"stage-{stage}"
        history = training.train(model, examples, settings, transform=examples.augment, state_dir=state_dir)
        seconds += history[-1]["seconds"]
    with atomic_folder(run.output) as folder:
        save_file(model.arrays(), folder / WEIGHTS_FILE.name)
        write_json(folder / _RECORD_FILE, {"data": DATA, "command": run.command, "seconds": round(seconds)})
