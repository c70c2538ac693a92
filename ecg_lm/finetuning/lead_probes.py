"""One linear head from several probes: of the pooled state, and of single leads, regions and waves.

The pooled state holds what pretraining asked for, and loses much that is local. A probe of few features finds that
from few labels. The probes are joined by stacking (Breiman 1996): non-negative weights, fitted on out-of-fold logits.
"""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from ..io.leads import STANDARD_LEADS
from ..tokenization.vocabulary import LEADS
from ..tokenization.wave.fields import COMPONENTS
from .probe import Probe, Problem, fit_probe, ridge_probe

_REGIONS = (("II", "III", "aVF"), ("I", "aVR", "aVL"), ("V1", "V2", "V3"), ("V4", "V5", "V6"))
_PLANES = (STANDARD_LEADS[:6], STANDARD_LEADS[6:])
_FEWEST_WINDOWS = 10  # that must have a lead for it to be probed
# The weights start from the pooled state's probe alone. Both of these were set on the development tasks.
_PULL = 10.0  # the precision of that prior
_ENTRY = 1.5  # in standard errors, what another probe must add before it gets any weight
_JOINING_STEPS = 60


class Part(NamedTuple):
    """Some columns of what the head reads of one lead, and the column that says whether they are there."""

    columns: Tensor
    present: int


class LeadColumns(NamedTuple):
    """Where a lead's `state` and `template` values lie among the features."""

    state: Part
    template: Part

    @classmethod
    def at(cls, start: int, state_size: int) -> "LeadColumns":
        """In the order of `models.modeling_encoder.lead_summary`."""
        middle = start + state_size + 1
        end = middle + sum(COMPONENTS.values()) + 1
        return cls(Part(torch.arange(start, middle - 1), middle - 1), Part(torch.arange(middle, end), end))

    def waves(self) -> list[Part]:
        """The template's values for P, for QRS and for ST and T, each with the lead's size."""
        columns, present = self.template
        ends = list(accumulate(COMPONENTS.values()))
        return [Part(torch.cat([wave, columns[-1:]]), present) for wave in columns.tensor_split(ends)[:-1]]


def _blocks(leads: dict[str, LeadColumns]) -> Iterator[Sequence[Part]]:
    """The features of each probe. Neighbouring leads go together, since each shows what the others should be."""

    def among(*groups: Sequence[str]) -> list[list[LeadColumns]]:
        found = dict.fromkeys(tuple(name for name in group if name in leads) for group in groups)
        return [[leads[name] for name in group] for group in found if group]

    yield from ([lead.state] for lead in leads.values())  # those of a region together added nothing
    alone = [[name] for name in leads]
    for group in among(*alone, *_REGIONS, *_PLANES, LEADS):
        yield [lead.template for lead in group]
    for group in among(*_REGIONS, *_PLANES, LEADS):
        yield from zip(*(lead.waves() for lead in group), strict=True)


def _block_probe(x: Tensor, parts: Sequence[Part], problem: Problem) -> tuple[Tensor, Probe]:
    """The columns of `x` that it reads, and the probe. A lead that a recording lacks counts as the mean one."""
    centred, means = [], []
    for columns, present in parts:
        means.append(x[:, columns].sum(0) / x[:, present].sum())
        centred.append(x[:, columns] - x[:, present, None] * means[-1])
    probe = ridge_probe(torch.cat(centred, 1), problem)
    weights = probe.weight.split([len(mean) for mean in means])
    of_presence = torch.stack([-torch.tensordot(mean, weight, 1) for mean, weight in zip(means, weights, strict=True)])
    columns = torch.cat([*(part.columns for part in parts), torch.tensor([part.present for part in parts])])
    return columns, Probe(torch.cat([probe.weight, of_presence]), probe.bias)


def _joining_weights(logits: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
    """From out-of-fold logits, `(windows, probes, outputs)`: weights, `(probes, outputs)`, and a shift."""
    scored = logits[problem.scored[problem.owner]]
    centre = scored.mean(0)
    noise = scored.std(0, correction=0) * problem.slope_noise
    prior = torch.zeros_like(centre)
    prior[0] = 1
    # The optimiser's variables are the weights and then the shift, each in about its own standard error.
    stretch = torch.cat([noise.square() + _PULL, problem.slope_noise[None].square() + 1]).sqrt()
    logits = logits - centre

    def loss_and_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
        free = torch.tensor(values, dtype=torch.float32, requires_grad=True)
        weights, shift = (free.view_as(stretch) / stretch).split(len(prior))
        loss = problem.held_out_loss((logits * weights).sum(1) + centre[0] + shift)
        loss = loss + _PULL / 2 * (weights - prior).square().sum() + _ENTRY * (noise * weights)[1:].sum()
        return loss.item(), torch.autograd.grad(loss, free)[0].double().numpy()

    start = np.append(prior * stretch[:-1], np.zeros(problem.outputs))
    bounds = [(0, np.inf)] * prior.numel() + [(-np.inf, np.inf)] * problem.outputs
    with torch.enable_grad():
        best = minimize(loss_and_gradient, start, jac=True, bounds=bounds, options={"maxiter": _JOINING_STEPS}).x
    weights, shift = (torch.from_numpy(best).float().view_as(stretch) / stretch).split(len(prior))
    return weights, shift[0] + centre[0] - (weights * centre).sum(0)


def joined_probe(x: Tensor, problem: Problem, leads: dict[str, LeadColumns], covariates: int) -> Probe:
    """For all of `x`, `(windows, features)`: the pooled state's columns, the leads', and the `covariates`' last."""
    pooled = min((int(lead.state.columns[0]) for lead in leads.values()), default=x.shape[1] - covariates)
    first = torch.cat([torch.arange(pooled), torch.arange(x.shape[1] - covariates, x.shape[1])])
    probes = [(first, fit_probe(x[:, first], problem, covariates))]
    seen = {
        name: lead for name, lead in leads.items() if x[:, lead.template.present].count_nonzero() >= _FEWEST_WINDOWS
    }
    probes += [_block_probe(x, parts, problem) for parts in _blocks(seen)]
    shares, shift = torch.ones(1, problem.outputs), torch.zeros(problem.outputs)
    if seen:
        logits = torch.stack([problem.out_of_fold(probe(x[:, columns])) for columns, probe in probes], 1)
        shares, shift = _joining_weights(logits, problem)
    weight, bias = torch.zeros(x.shape[1], *probes[0][1].bias.shape), shift
    for (columns, probe), share in zip(probes, shares, strict=True):
        weight[columns] += share * probe.weight
        bias = bias + share * probe.bias
    return Probe(weight, bias)
