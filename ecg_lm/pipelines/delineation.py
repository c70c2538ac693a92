"""The `ecg-delineation` pipeline."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from transformers import PreTrainedModel

from ..errors import EcgError
from ..io.read import as_recording
from ..io.recording import Recording, RecordingLike, check_one_lead, signal_only
from ..models.modeling_segmenter import check_segmenter, delineate_each
from ..signal.faults import examine
from ..signal.quality import each_unreadable
from ..signal.segments import PEAK, WAVES, interval_table
from ..signal.spans import inside
from ..tokenization.base import EcgTokenizer
from .base import Case, EcgPipeline
from .inputs import open_for

if TYPE_CHECKING:
    import pandas as pd


class EcgDelineationPipeline(EcgPipeline):
    """Finds the waves of one lead, in time order: `[{"label", "start", "peak", "end"}, ...]`.

    With `all_leads=True`, every readable lead shares in placing the boundaries.
    """

    input_options = ("sampling_rate", "lead", "leads", "unit", "all_leads")
    fills_printouts = False
    checks_cables = "never"  # a wave begins and ends at the same time in any lead

    def __init__(self, model: PreTrainedModel, tokenizer: EcgTokenizer | None = None, **kwargs: Any) -> None:
        check_segmenter(model, tokenizer)
        super().__init__(model, tokenizer, **kwargs)

    def waves(self, lead: Recording, unreadable: np.ndarray, others: Sequence[Recording] = ()) -> np.ndarray:
        """`(waves, 4)`: kind, start, peak and end. Waves that peak in an `unreadable` `(start, stop)` are dropped."""
        return self.each_waves([[lead, *others]], [unreadable])[0]

    def each_waves(self, batch: Sequence[Sequence[Recording]], unreadable: Sequence[np.ndarray]) -> list[np.ndarray]:
        """`waves` for many. Each item is a lead and then any others."""
        found = zip(delineate_each(self.model, self.tokenizer, batch), unreadable, strict=True)
        return [waves[~inside(spans, waves[:, PEAK])] for waves, spans in found]

    def intervals(self, recording: RecordingLike, **options: Any) -> "pd.DataFrame":
        """One row a beat: `sample`, then RR, PR, QRS, QT and QTc (Bazett, Fridericia) in ms. Absent ones are NaN."""
        found = self._forward(self.preprocess(recording, **(self._preprocess_params | options)))
        return interval_table(found["waves"], found["recording"].sampling_rate, found["unreadable"])

    def open(self, input_: RecordingLike, all_leads: bool = False, **options: Any) -> Case:  # type: ignore[override]
        if not all_leads:
            source = open_for(self.model.config, input_, **options)
            check_one_lead(source, options.get("lead"), "Without all_leads=True, delineation")
        elif len((source := as_recording(input_, **options)).leads) == 1 and options.get("lead") is not None:
            raise EcgError("`lead` keeps one lead and `all_leads` reads every one. Pass only one of the two.")
        return {"recording": source, "all_leads": all_leads}

    def prepare(self, case: Case) -> Case:
        source, all_leads = case["recording"], case["all_leads"]
        recording = examine(source).warned() if all_leads else signal_only(self.prepared(source))
        lead = recording.select()
        chosen = recording.leads.index(lead.leads[0])
        others = [recording.select(i) for i in range(len(recording.leads)) if i != chosen] if all_leads else []
        return {"recording": recording, "leads": [lead, *others]}

    def run_batch(self, batch: Sequence[Case]) -> list[Case]:
        leads = [case["leads"] for case in batch]
        unreadable = each_unreadable([(own[0].signal, own[0].sampling_rate) for own in leads])
        outputs = zip(batch, self.each_waves(leads, unreadable), unreadable, strict=True)
        return [case | {"waves": waves, "unreadable": spans} for case, waves, spans in outputs]

    def postprocess(self, model_outputs: Case, **unused: Any) -> list[dict[str, Any]]:
        return [
            {"label": WAVES[kind], "start": start, "peak": peak, "end": end}
            for kind, start, peak, end in model_outputs["waves"].tolist()
        ]
