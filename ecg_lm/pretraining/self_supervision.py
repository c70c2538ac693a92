# FORWARD
# ruff: noqa
from ..training.objectives import SelfSupervision, TwoViews, collate_views, contrastive_loss, distance
