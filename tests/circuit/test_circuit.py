"""The circuit against the definition of the step that it compiles."""

import pytest
from cases import longer_patterns, random_patterns
from hypothesis import given
from hypothesis import strategies as st

from torch_patterncrf import PatternSet
from torch_patterncrf._models import label_model


def assert_one_arc_per_state_and_label(patterns):
    """No path is counted twice or lost: the sums that feed one label's arcs partition the states."""
    circuit = label_model(patterns).circuit
    members = [[state] for state in range(circuit.num_states)]
    for left, right in circuit.gates.tolist():
        members.append(members[left] + members[right])
    reached = [[] for _ in patterns.labels]
    for state, label in enumerate(circuit.state_label.tolist()):
        for source in circuit.arc_source[circuit.arc_start[state] : circuit.arc_start[state + 1]].tolist():
            reached[label] += members[source]
    assert [sorted(states) for states in reached] == [list(range(circuit.num_states))] * patterns.num_labels


@given(st.data())
def test_small_sets(data):
    num_labels = data.draw(st.integers(1, 4))
    assert_one_arc_per_state_and_label(PatternSet(num_labels, data.draw(longer_patterns(num_labels))))


@pytest.mark.parametrize(("num_labels", "lengths"), [(2, (5, 14)), (17, (2, 5)), (200, (2, 4))])
def test_large_sets(num_labels, lengths):
    assert_one_arc_per_state_and_label(random_patterns(num_labels, 1000, lengths))


def test_a_linear_chain_needs_no_additions():
    circuit = label_model(PatternSet.linear_chain(17)).circuit
    assert (circuit.num_states, len(circuit.gates), len(circuit.arc_set)) == (18, 0, 17 * 18)
