"""The `ecg-delineation` pipeline."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from transformers import PreTrainedModel

from ..errors import EcgError
from ..io.read import as_recording
from ..io.recording import Recording, RecordingLike, check_one_lead
from ..models.modeling_segmenter import check_segmenter, delineate
from ..signal.faults import examine
from ..signal.quality import find_unreadable
from ..signal.segments import PEAK, WAVES, interval_table
from ..signal.spans import inside
from ..tokenization.base import EcgTokenizer
from .base import EcgPipeline
from .inputs import open_for

if TYPE_CHECKING:
    import pandas as pd


class EcgDelineationPipeline(EcgPipeline):
    """Finds the waves of one lead, in time order: `[{"label", "start", "peak", "end"}, ...]`.

    With `all_leads=True`, every readable lead shares in placing the boundaries.
    """

    input_options = ("sampling_rate", "lead", "leads", "unit", "all_leads")
    fills_printouts = False

    def __init__(self, model: PreTrainedModel, tokenizer: EcgTokenizer | None = None, **kwargs: Any) -> None:
        check_segmenter(model, tokenizer)
        super().__init__(model, tokenizer, **kwargs)

    def waves(self, lead: Recording, unreadable: np.ndarray, others: Sequence[Recording] = ()) -> np.ndarray:
        """`(waves, 4)`: kind, start, peak and end. Waves that peak in an `unreadable` `(start, stop)` are dropped."""
        waves = delineate(self.model, self.tokenizer, lead, others)
        return waves[~inside(unreadable, waves[:, PEAK])]

    def intervals(self, recording: RecordingLike, **options: Any) -> "pd.DataFrame":
        """One row a beat: `sample`, then RR, PR, QRS, QT and QTc (Bazett, Fridericia) in ms. Absent ones are NaN."""
        found = self._forward(self.preprocess(recording, **(self._preprocess_params | options)))
        return interval_table(found["waves"], found["sampling_rate"], found["unreadable"])

    def preprocess(self, input_: RecordingLike, all_leads: bool = False, **options: Any) -> dict[str, Any]:  # type: ignore[override]
        recording = as_recording(input_, **options) if all_leads else open_for(self.model.config, input_, **options)
        if all_leads:
            if len(recording.leads) == 1 and options.get("lead") is not None:
                raise EcgError("`lead` keeps one lead and `all_leads` reads every one. Pass only one of the two.")
            recording = examine(recording).warned()
        else:
            check_one_lead(recording, options.get("lead"), "Without all_leads=True, delineation")
            recording = self.prepared(recording)
        lead = recording.select()
        chosen = recording.leads.index(lead.leads[0])
        others = [recording.select(i) for i in range(len(recording.leads)) if i != chosen] if all_leads else []
        return {"lead": lead, "others": others}

    def _forward(self, input_tensors: dict[str, Any], **unused: Any) -> dict[str, Any]:
        lead = input_tensors["lead"]
        unreadable = find_unreadable(lead.signal[:, 0], lead.sampling_rate)
        waves = self.waves(lead, unreadable, input_tensors["others"])
        return {"waves": waves, "unreadable": unreadable, "sampling_rate": lead.sampling_rate}

    def postprocess(self, model_outputs: dict[str, Any], **unused: Any) -> list[dict[str, Any]]:
        return [
            {"label": WAVES[kind], "start": start, "peak": peak, "end": end}
            for kind, start, peak, end in model_outputs["waves"].tolist()
        ]
