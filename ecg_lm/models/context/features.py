# FORWARD
# ruff: noqa
from ecg_lm.models.modeling_context import PERIODS
from ecg_lm.models.modeling_context import SUMMARIES
from ecg_lm.models.modeling_context import Steps
from ecg_lm.models.modeling_context import MeasureKind
from ecg_lm.models.modeling_context import MeasureTable
from ecg_lm.models.modeling_context import measure_table
from ecg_lm.models.modeling_context import measure_steps
from ecg_lm.models.modeling_context import with_context
