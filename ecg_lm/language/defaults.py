"""The model that `embed` uses unless it is told another. The command's help reads this without importing torch."""

from ..tokenization.defaults import KeptDefault

DEFAULT_MODEL = KeptDefault("lm")
ONE_LEAD_WARNING = (
    "The default model, lm, reads one lead and ignores its size. It stays the default so that stored vectors still "
    'compare. For new work give --model base-v2 (model="base-v2"), which reads every lead; naming lm ends this warning.'
)
