"""The automaton over frames that each emit a token or wait, from the automaton over the tokens.

Waiting is one more label, which leaves what the automaton remembers as it is. All transitions into a state must read
the same label, so state ``s`` gets two copies: ``2 * s`` after a token, and ``2 * s + 1`` after a wait.
"""

from __future__ import annotations

import numpy as np

from .automaton import DEAD, EMPTY, Automaton, ColumnSets
from .trie import ROOT, Indices


def waiting_automaton(tokens: Automaton, wait: int, first_context: int, context_link: Indices) -> Automaton:
    """The automaton in which a wait scores the column of every context that the tokens so far end with.

    Args:
        wait: The label that stands for waiting, which follows those of the tokens.
        first_context: The column of the empty context. The others follow it.
        context_link: ``[contexts]``: the longest context that is a proper suffix of each, or ``ROOT``.
    """
    assert tokens.state_context is not None
    count, first_set = tokens.num_states, len(tokens.step_sets.parent)
    states, contexts = np.arange(count, dtype=np.int64), np.arange(len(context_link), dtype=np.int64)

    def copies(emitted: Indices, waited: Indices) -> Indices:
        return np.stack([emitted, waited], 1).ravel()

    # No pattern matches in a row that has only waited, but the rules must allow it.
    closing = tokens.closing.copy()
    closing[tokens.start] = DEAD if closing[tokens.start] == DEAD else EMPTY
    return Automaton(
        start=2 * tokens.start,
        state_label=copies(tokens.state_label, np.where(tokens.live, wait, -1)),
        closing=np.repeat(closing, 2),
        live=np.repeat(tokens.live, 2),
        # No run begins between two copies, so a sum should not be split there.
        gap_cost=np.append(copies(tokens.gap_cost[:-1], np.full_like(states, tokens.gap_cost.max() + 1)), 0),
        # The two copies have the same future, so a run of the tokens stays one run.
        run_key=2 * np.append(tokens.run_key, wait * count + states),
        run_target=np.append(
            np.where(tokens.run_target == DEAD, DEAD, 2 * tokens.run_target),
            np.where(tokens.live, 2 * states + 1, DEAD),
        ),
        run_set=np.append(tokens.run_set, np.where(tokens.live, first_set + tokens.state_context, EMPTY)),
        step_sets=ColumnSets(
            parent=np.append(tokens.step_sets.parent, np.where(contexts == ROOT, EMPTY, first_set + context_link)),
            column=np.append(tokens.step_sets.column, first_context + contexts),
        ),
        end_sets=tokens.end_sets,
        forgetful=2 * tokens.forgetful,
    )
