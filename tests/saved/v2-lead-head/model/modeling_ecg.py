"""Loads the classes from the ecg-lm package, which must be installed."""

from ecg_lm.models import EcgEncoderV2Config, EcgEncoderV2ForMaskedLM, EcgEncoderV2ForSequenceClassification, EcgEncoderV2ForTokenClassification, EcgEncoderV2Model
