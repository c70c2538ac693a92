# FORWARD
# ruff: noqa
from ecg_lm.tokenization.vocabulary import LEADS
from ecg_lm.tokenization.wave.fields import RHYTHM_ORDER
from ecg_lm.tokenization.wave.fields import RHYTHM_LEADS
from ecg_lm.tokenization.wave.fields import Field
from ecg_lm.tokenization.wave.fields import COMPONENTS
from ecg_lm.tokenization.wave.fields import COMPONENT_NAMES
from ecg_lm.tokenization.wave.fields import TEMPLATE
from ecg_lm.tokenization.wave.fields import TEMPLATE_LEAD
from ecg_lm.tokenization.wave.fields import WORDS
from ecg_lm.tokenization.wave.fields import GROUP_KINDS
from ecg_lm.tokenization.wave.fields import FIELDS
