"""The network of `lm-causal-v2`: an LSTM over words, a perceptron within each, and a memory of the whole recording."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers import GenerationMixin, LogitsProcessor, LogitsProcessorList
from transformers.modeling_outputs import BaseModelOutput, CausalLMOutput

from ..tokenization.vocabulary import LEADS, MASK_ID, NOISE_ID, PAD_ID, SEP_ID
from .base import check_ids_vocabulary
from .configuration_decoder import EcgDecoderConfig
from .heads import RULED_OUT, FieldScorer, WithHead, real_tokens
from .layers import Linear, Recurrent, ResidualBlock, Tower
from .losses import IGNORE_INDEX, mean_of_known
from .prefixes import (
    DECAYS,
    SHORT_SCALE,
    Allowed,
    Prefixes,
    earlier_counts,
    earlier_means,
    longest_groups,
    scan_prefixes,
    series_count,
    sums_so_far,
)
from .running import one_thread_an_operation
from .wave_input import ValueBackbone
from .words import NO_SLOT, Slots

DEFAULT_BEATS = 10
_MOST_TOKENS_A_BEAT = 400  # with its share of template beats, and of seconds without beats
_PSEUDO_COUNT = 0.1
_LONE_TOKENS = (NOISE_ID, SEP_ID)

Block = tuple[Tensor, int, Tensor]  # positions, a field's first id, and `(positions, its tokens)` log probabilities
Memory = dict[tuple[bytes, bool], Tensor]  # in `generate`: each row's latest context, by the ids that it depends on


class Past(NamedTuple):
    """A batch's real tokens, row after row: their ids, their rows, and what each one's prefix says."""

    ids: np.ndarray
    rows: np.ndarray
    prefixes: Prefixes

    @property
    def following(self) -> np.ndarray:
        """Each token's next; padding at the end of a row."""
        return np.append(np.where(np.diff(self.rows) == 0, self.ids[1:], PAD_ID), PAD_ID)

    def of_rows(self, rows: np.ndarray) -> "Past":
        kept = np.isin(self.rows, rows)
        return Past(self.ids[kept], rows.searchsorted(self.rows[kept]), Prefixes(*(own[kept] for own in self.prefixes)))


class EcgDecoderModel(ValueBackbone):
    """A token's state depends on it and on the tokens before it. `[SEP]` is passed over, so more may follow it."""

    config_class = EcgDecoderConfig
    _keys_to_ignore_on_load_unexpected = [r"^lm_head\."]

    def __init__(self, config: EcgDecoderConfig) -> None:
        super().__init__(config)
        size, values = config.hidden_size, config.embedding_size
        self.mixer = nn.Sequential()
        self.slots = Slots(config.words, config.cluster_starts)
        self.word = Tower(2 * values, size, 1)
        self.recurrent = Recurrent(size, config.recurrent_size, config.num_hidden_layers, config.dropout, False)
        self.from_words = Linear(config.recurrent_size, size)
        self.from_series = Linear(len(DECAYS) * values, size, bias=False)
        self.from_prefix = Linear(values, size, bias=False)
        self.slot_embeddings = nn.Embedding(len(self.slots) + 1, size)
        self.block = ResidualBlock(size, config.dropout)
        self.norm = nn.LayerNorm(size)
        self.post_init()

    def past_of(self, input_ids: Tensor, mask: Tensor) -> Past:
        self.check_ids(input_ids)
        ids, real = input_ids.cpu().long().numpy(), mask.cpu().numpy()
        each = [scan_prefixes(row[kept], self.slots) for row, kept in zip(ids, real, strict=True)]
        return Past(ids[real], real.nonzero()[0], Prefixes(*map(np.concatenate, zip(*each, strict=True))))

    def _in_order(self, words: Tensor, rows: np.ndarray) -> Tensor:
        """From each word's state to the LSTM's after it, both `(words, size)`. `rows` has each word's row."""
        columns = np.arange(len(rows)) - np.searchsorted(rows, rows)
        padded = words.new_zeros(int(rows[-1]) + 1, int(columns.max()) + 1, words.shape[1])
        index = tuple(torch.from_numpy(part).to(words.device) for part in (rows, columns))
        lengths = torch.full((len(padded),), padded.shape[1], device=words.device)
        return self.recurrent(padded.index_put(index, words), lengths)[index]

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.embeddings.weight.device)

    def _word_starts(self, past: Past) -> np.ndarray:
        opens = (past.ids >= NOISE_ID) & (past.ids < self.config.opening_ids + len(LEADS))
        opens[1:] |= past.rows[1:] > past.rows[:-1]
        opens[:1] = True
        return np.flatnonzero(opens)

    def _contexts(self, past: Past, steps: np.ndarray) -> Tensor:
        """`(steps, hidden_size)`: what the whole words up to each of some tokens say."""
        starts = self._word_starts(past)
        ids = self._tensor(np.where(past.ids <= MASK_ID, PAD_ID, past.ids))  # whose vector is zero
        words = functional.embedding_bag(ids, self.embeddings.weight.detach(), self._tensor(starts), mode="sum")

        word_rows = past.rows[starts]
        series = word_rows * series_count(self.slots) + past.prefixes.series[starts]
        series = np.where(past.ids[starts] > NOISE_ID, series + 1, 0)  # special tokens are in no series
        means = earlier_means(np.unique(series, return_inverse=True)[1], words.float().cpu().numpy())
        means[series == 0] = 0
        recalled = self._tensor(means).to(words.dtype)  # (words, DECAYS * embedding_size)
        longest_mean = recalled[:, -words.shape[1] :]
        after = self.from_words(self._in_order(self.word(torch.cat([words, words - longest_mean], 1)), word_rows))
        opens_row = np.diff(word_rows, prepend=-1) > 0
        before = after.roll(1, 0) * self._tensor(~opens_row[:, None]) + self.from_series(recalled)
        word, is_whole = starts.searchsorted(steps, "right") - 1, past.prefixes.next_slot[steps] == NO_SLOT
        return torch.cat([before, after]).index_select(0, self._tensor(word + len(starts) * is_whole))

    def _remembered_contexts(self, past: Past, steps: np.ndarray, starts: np.ndarray, memory: Memory) -> Tensor:
        """`_contexts` at each row's last token, whose word begins at its `start`. It holds until that word is whole."""
        is_whole = past.prefixes.next_slot[steps] == NO_SLOT
        spans = zip([0, *steps[:-1] + 1], np.where(is_whole, steps, starts) + 1, is_whole, strict=True)
        keys = [(past.ids[first:stop].tobytes(), whole) for first, stop, whole in spans]
        if new := [row for row, key in enumerate(keys) if key not in memory]:
            some = past.of_rows(past.rows[steps[new]])
            contexts = self._contexts(some, some.rows.searchsorted(np.arange(len(new)), "right") - 1)
            memory.update(zip([keys[row] for row in new], contexts, strict=True))
            for key in memory.keys() - keys:
                del memory[key]
        return torch.stack([memory[key] for key in keys])

    def states_of(self, past: Past, wanted: np.ndarray, memory: Memory | None = None) -> Tensor:
        """`(wanted tokens, hidden_size)`. With a `memory`, those must be each row's last."""
        steps, starts = np.flatnonzero(wanted), self._word_starts(past)
        starts = starts[starts.searchsorted(steps, "right") - 1]
        context = (
            self._contexts(past, steps) if memory is None else self._remembered_contexts(past, steps, starts, memory)
        )
        # A whole word is known to the LSTM. Of an unfinished one, only the tokens so far may be seen.
        table = self.embeddings.weight.detach()
        sums = sums_so_far(table.float().cpu().numpy(), np.where(past.ids <= MASK_ID, PAD_ID, past.ids), starts, steps)
        slots = self.slot_embeddings(self._tensor(past.prefixes.next_slot[steps] + 1))
        joined = context + self.from_prefix(self._tensor(sums).to(table.dtype)) + slots
        return self.norm(self.block(functional.gelu(joined)))

    def forward(  # type: ignore[override]
        self, input_ids: Tensor, attention_mask: Tensor | None = None, **unused: Any
    ) -> BaseModelOutput:
        """From `(batch, tokens)` to a state for each token."""
        mask = real_tokens(input_ids, attention_mask)
        past = self.past_of(input_ids, mask)
        states = self.states_of(past, np.ones(len(past.ids), bool))
        return BaseModelOutput(states.new_zeros(*mask.shape, states.shape[1]).index_put((mask,), states))


class NextTokenHead(nn.Module):
    """Inside a word the next field is known. After one, the kind of word is chosen first, and then its first token."""

    def __init__(self, config: EcgDecoderConfig) -> None:
        super().__init__()
        self.slots = Slots(config.words, config.cluster_starts)
        self.head_slots = self.slots.edges[:-1:2].tolist()
        self.scorer = FieldScorer(config.hidden_size, config.slot_spans, config.measure_starts)
        self.trust = nn.ModuleList(nn.Linear(config.hidden_size, len(DECAYS)) for _ in config.slot_spans)
        # Its choices: each kind of head word, a lead word, and the lone tokens.
        self.kind = nn.Linear(config.hidden_size, len(self.head_slots) + 1 + len(_LONE_TOKENS))

    def _field(
        self, slot: int, states: Tensor, series: np.ndarray, following: np.ndarray, wanted: np.ndarray
    ) -> Tensor:
        """`(wanted, tokens)`. `states` has the wanted steps; the arrays, all at which the slot could come."""
        low, high = self.scorer.spans[slot]
        series = np.unique(series, return_inverse=True)[1]
        counts = torch.from_numpy(earlier_counts(series, following - low, wanted, high - low)).to(states.device)
        logits = self.scorer(slot, states, near=counts[:, SHORT_SCALE])
        remembered = (counts + _PSEUDO_COUNT).log_()
        trust = self.trust[slot](states).float() / len(DECAYS)
        return (logits + (trust[:, :, None] * remembered).sum(1)).log_softmax(1)

    def _kinds(self, states: Tensor, allowed: Tensor) -> Tensor:
        """`(positions, choices)` log probabilities."""
        is_lead = torch.arange(self.kind.out_features, device=states.device) == len(self.head_slots)
        barred = torch.where(is_lead, allowed[:, None] == Allowed.GROUP, allowed[:, None] == Allowed.LEAD)
        return self.kind(states).float().masked_fill(barred, RULED_OUT).log_softmax(1)

    def forward(
        self, states: Tensor, prefixes: Prefixes, rows: np.ndarray, following: np.ndarray, wanted: np.ndarray
    ) -> Iterator[Block]:
        """The log probabilities of all tokens that may come next, field by field.

        Args:
            states: `(wanted positions, hidden_size)`. The positions of the blocks index it.
            prefixes: Of all real positions of the batch, row after row. The further arrays are as long.
            rows: Each position's row.
            following: The id that came next, or padding.
            wanted: Whether a position is to be scored.
        """
        rank = np.cumsum(wanted) - 1
        series = rows * series_count(self.slots) + prefixes.series

        def chosen(steps: np.ndarray) -> Tensor:
            return torch.from_numpy(rank[steps[wanted[steps]]]).to(states.device)

        slots = sorted(set(prefixes.next_slot[wanted].tolist()) - {NO_SLOT})
        inner = [(slot, np.flatnonzero(prefixes.next_slot == slot)) for slot in slots]
        whole = np.flatnonzero(prefixes.next_slot == NO_SLOT)
        parts = [chosen(steps) for steps in (whole, *(steps for _, steps in inner))]
        at_ends, *inside = states.index_select(0, torch.cat(parts)).split([len(part) for part in parts])
        for (slot, steps), positions, own in zip(inner, parts[1:], inside, strict=True):
            scores = self._field(slot, own, series[steps], following[steps], wanted[steps])
            yield positions, self.scorer.spans[slot][0], scores
        if not len(at_ends):
            return

        ends, scored = parts[0], whole[wanted[whole]]
        kinds = self._kinds(at_ends, torch.from_numpy(prefixes.allowed[scored]).to(states.device))
        for choice, slot in enumerate(self.head_slots):
            scores = self._field(slot, at_ends, rows[whole], following[whole], wanted[whole])
            yield ends, self.scorer.spans[slot][0], scores + kinds[:, choice, None]
        for slot in np.unique(prefixes.lead_slot[scored]).tolist():
            steps = whole[prefixes.lead_slot[whole] == slot]
            mine = torch.from_numpy(prefixes.lead_slot[scored] == slot).to(states.device)
            scores = self._field(slot, at_ends[mine], series[steps], following[steps], wanted[steps])
            yield ends[mine], self.scorer.spans[slot][0], scores + kinds[mine, len(self.head_slots), None]
        for choice, token in enumerate(_LONE_TOKENS, len(self.head_slots) + 1):
            yield ends, token, kinds[:, choice, None]


class AfterBeats(LogitsProcessor):
    """Once a row has so many new beats, whatever would open a further token group becomes `[SEP]`."""

    def __init__(self, config: EcgDecoderConfig, beats: int, prompt_length: int) -> None:
        self.beats, self.prompt_length = beats, prompt_length
        self.opening_ids = config.opening_ids
        self.low, self.high = config.slot_spans[0]  # the ids that open a beat

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        new = input_ids[:, self.prompt_length :]
        done = ((new >= self.low) & (new < self.high)).sum(1) >= self.beats
        ended = scores.clone()
        ended[:, : self.opening_ids] = -torch.inf
        ended[:, SEP_ID] = scores[:, : self.opening_ids].logsumexp(1)
        going_on = scores.index_fill(1, torch.tensor([SEP_ID], device=scores.device), -torch.inf)
        return torch.where(done[:, None], ended, going_on)


class WithinLength(LogitsProcessor):
    """Opens no token group that might not be finished by `length`. Once not even a beat fits, `[SEP]` ends the row."""

    def __init__(self, config: EcgDecoderConfig, length: int) -> None:
        assert config.words
        self.length = length
        self.openers = [slice(*word[0]) for word in config.words[::2]]  # a beat's come first
        self.sizes = longest_groups(config.words)

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        room, allowed = self.length - input_ids.shape[1], scores.clone()
        for opener, size in zip(self.openers, self.sizes, strict=True):
            if max(size, self.sizes[0]) > room:
                allowed[:, opener] = -torch.inf
        if self.sizes[0] > room:
            allowed[:, SEP_ID] = scores[:, : self.openers[-1].stop].logsumexp(1)
        return allowed


class EcgDecoderForCausalLM(WithHead, GenerationMixin):
    """Only the tokens that may come next have any probability, so whatever is sampled is well formed."""

    config_class = EcgDecoderConfig
    supports_gradient_checkpointing = True

    def __init__(self, config: EcgDecoderConfig) -> None:
        super().__init__(config)
        self.backbone = EcgDecoderModel(config)
        self.lm_head = NextTokenHead(config)
        self.post_init()

    def _blocks(self, past: Past, wanted: np.ndarray, memory: Memory | None = None) -> Iterator[Block]:
        states = self.backbone.states_of(past, wanted, memory)
        return self.lm_head(states, past.prefixes, past.rows, past.following, wanted)

    def token_losses(
        self, input_ids: Tensor, attention_mask: Tensor | None = None, only: np.ndarray | None = None
    ) -> Tensor:
        """`(batch, tokens)`: each token's negative log probability, with no logits for the whole vocabulary.

        It is NaN at padding, at a row's first token, and for a token that cannot stand where it does. If `only` lists
        some ids, it is NaN for every other, which saves time.
        """
        mask = real_tokens(input_ids, attention_mask)
        past = self.backbone.past_of(input_ids, mask)
        following = torch.from_numpy(past.following).to(input_ids.device)
        wanted = np.ones(len(past.ids), bool) if only is None else np.isin(past.following, only)
        steps = torch.from_numpy(np.flatnonzero(wanted)).to(input_ids.device)
        places, values = [steps[:0]], [torch.empty(0, device=steps.device)]
        for among_wanted, low, scores in self._blocks(past, wanted) if wanted.any() else ():
            positions = steps[among_wanted]
            targets = following[positions] - low
            fits = (targets >= 0) & (targets < scores.shape[1])
            places.append(positions[fits])
            values.append(-scores.gather(1, targets.where(fits, 0)[:, None])[fits, 0])
        unscored = torch.full(following.shape, torch.nan, device=following.device)
        losses = unscored.index_put((torch.cat(places),), torch.cat(values))
        losses = losses.where(losses < -RULED_OUT / 2, torch.nan)
        return losses.new_full(mask.shape, torch.nan).index_put((mask,), losses.roll(1))

    def loss(self, input_ids: Tensor, attention_mask: Tensor | None, labels: Tensor) -> Tensor:
        """The mean over the tokens after the first whose label is not -100. Labels are the ids themselves."""
        return mean_of_known(self.token_losses(input_ids, attention_mask)[labels != IGNORE_INDEX])

    def _logits(self, input_ids: Tensor, mask: Tensor, kept: int, memory: Memory | None) -> Tensor:
        """`(batch, kept, vocab_size)`, for the last positions."""
        past = self.backbone.past_of(input_ids, mask)
        wanted = (torch.arange(mask.shape[1], device=mask.device) >= mask.shape[1] - kept).expand_as(mask)
        cells = mask[:, -kept:].flatten().nonzero()[:, 0]
        logits = torch.full((len(mask) * kept, self.config.vocab_size), RULED_OUT, device=mask.device)
        for positions, low, scores in self._blocks(past, wanted[mask].cpu().numpy(), memory if kept == 1 else None):
            logits[cells[positions], low : low + scores.shape[1]] = scores
        return logits.unflatten(0, (len(mask), kept))

    def forward(
        self,
        input_ids: Tensor,
        attention_mask: Tensor | None = None,
        labels: Tensor | None = None,
        logits_to_keep: int = 0,
        return_dict: bool | None = None,
        memory: Memory | None = None,
        **unused: Any,
    ) -> CausalLMOutput:
        """From `(batch, tokens)` to `(batch, tokens, vocab_size)`. With `labels`, only the loss has gradients."""
        loss = None if labels is None else self.loss(input_ids, attention_mask, labels)
        kept = min(logits_to_keep or input_ids.shape[1], input_ids.shape[1])
        with torch.set_grad_enabled(torch.is_grad_enabled() and labels is None):
            output = CausalLMOutput(loss, self._logits(input_ids, real_tokens(input_ids, attention_mask), kept, memory))
        return output.to_tuple() if return_dict is False else output

    def generate(self, inputs: Tensor | None = None, *args: Any, beats: int | None = None, **kwargs: Any) -> Any:
        """As for any model. `beats=` asks for so many whole beats; without it or a length, ten are made.

        A length is filled with whole beats, unless `min_new_tokens` or `logits_processor` is given.
        """
        if isinstance(kwargs.get("input_ids"), list):  # as a tokenizer gives them without `return_tensors`
            for name in {"input_ids", "attention_mask"} & kwargs.keys():
                kwargs[name] = torch.atleast_2d(torch.tensor(kwargs[name], device=self.lm_head.scorer.bias.device))
        prompt = kwargs.get("input_ids", inputs)
        check_ids_vocabulary(self.config, prompt)
        prompt_length = 1 if prompt is None else prompt.shape[1]
        settings = kwargs.get("generation_config") or self.generation_config
        new_tokens = kwargs.get("max_new_tokens") or (None if kwargs.get("max_length") else settings.max_new_tokens)
        length = prompt_length + new_tokens if new_tokens else kwargs.get("max_length")
        processors = LogitsProcessorList(kwargs.get("logits_processor") or ())
        if beats is not None or not length:
            beats = DEFAULT_BEATS if beats is None else beats
            processors.append(AfterBeats(self.config, beats, prompt_length))
            kwargs["max_new_tokens"] = kwargs.get("max_new_tokens") or (beats + 1) * _MOST_TOKENS_A_BEAT
        elif not (processors or kwargs.get("min_new_tokens")):
            ending = WithinLength(self.config, length)
            processors += [ending] if length - prompt_length >= ending.sizes[0] else []
        kwargs |= {"use_cache": False, "memory": {}, "logits_processor": processors}
        with one_thread_an_operation():
            return super().generate(inputs, *args, **kwargs)
