# FORWARD
# ruff: noqa
from ecg_lm.models.prompts import plain
from ecg_lm.models.prompts import words_of
from ecg_lm.models.prompts import Term
from ecg_lm.models.prompts import Query
from ecg_lm.models.prompts import PromptReader
from ecg_lm.models.prompts import Prompts
