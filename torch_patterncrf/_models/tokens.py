"""The model of a ``TokenCRF``, whose labels are what a frame can do: emit one of the tokens or, last, wait.

Its columns are the patterns and then the contexts. Every wait reads the empty context, which is therefore that label's
own column.
"""

from __future__ import annotations

import json

import numpy as np

from .._circuit import ANY_STEP, DEAD, Automaton, Fit, Trie, waiting_automaton
from .._language import Label, is_unanchored
from .model import Model, TokenRules, as_spec, shared


def token_model(tokens: Model) -> Model:
    """The model over frames, from the one whose labellings are the sequences of tokens."""
    return shared(
        Model(
            num_labels=tokens.num_labels + 1,
            num_columns=tokens.num_columns + len(tokens.table(_contexts)),
            is_constrained=tokens.is_constrained,
            build_fit=_fit,
            build_automaton=_automaton,
            spec=as_spec({"tokens": json.loads(tokens.spec)}),
            patterns=tokens.patterns,
            rules=TokenRules(tokens),
            label_columns=(*range(tokens.num_labels), tokens.num_columns),
            widths=("one per token, then one for waiting", "one per pattern, then one per context"),
        )
    )


def tokens_of(model: Model) -> Model:
    """The model that :func:`token_model` was given."""
    assert isinstance(model.rules, TokenRules)
    return model.rules.tokens


def allows_no_tokens(model: Model) -> bool:
    """Whether a row may have no tokens. The engine itself gives a row without frames log Z 0 under any rules."""
    tokens = tokens_of(model)
    return not tokens.is_constrained or bool(tokens.automaton.closing[tokens.automaton.start] != DEAD)


def context_names(model: Model) -> tuple[tuple[Label, ...], ...]:
    """The labels of each context, in the order of their columns."""
    trie, labels = tokens_of(model).table(_contexts), model.encoded.alphabet.labels
    words: list[tuple[Label, ...]] = [()]
    for parent, symbol in zip(trie.parent[1:].tolist(), trie.symbol[1:].tolist(), strict=True):
        words.append((*words[parent], labels[symbol]))
    return tuple(words)


def _contexts(tokens: Model) -> Trie:
    """The trie whose nodes are the contexts, numbered as ``Automaton.state_context`` numbers them."""
    if tokens.encoded.is_chain:
        return Trie([(label,) for label in range(tokens.num_labels)])
    return Trie(list({term[:-1] for term in tokens.encoded.terms if isinstance(term, tuple) and is_unanchored(term)}))


def _fit(model: Model) -> Fit:
    """Waits can put off a pattern for any number of frames. A context is first read after its last token."""
    tokens = tokens_of(model)
    lengths = tokens.table(_contexts).length.astype(np.int32)
    return Fit(
        first=np.append(tokens.fit.first, lengths),
        last=np.full(model.num_columns, ANY_STEP, np.int32),
        closes=np.append(tokens.fit.closes, np.zeros(len(lengths), bool)),
    )


def _automaton(model: Model) -> Automaton:
    tokens = tokens_of(model)
    return waiting_automaton(tokens.automaton, tokens.num_labels, tokens.num_columns, tokens.table(_contexts).link)
