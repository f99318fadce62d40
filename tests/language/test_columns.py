"""Matching the columns of two pattern sets by name."""

from cases import longer_patterns
from hypothesis import given
from hypothesis import strategies as st

from torch_patterncrf import END, START, PatternSet, Regex
from torch_patterncrf._language import encoded_of, source_columns


@st.composite
def pattern_sets(draw):
    names = draw(st.lists(st.sampled_from(["a", "b", 0, 1, "1"]), min_size=1, max_size=4, unique=True))
    if draw(st.booleans()):
        return PatternSet.linear_chain(names)
    words = [[names[x] if isinstance(x, int) else x for x in word] for word in draw(longer_patterns(len(names)))]
    expressions = draw(st.lists(st.sampled_from([Regex(".."), Regex(". ."), Regex("^.")]), unique=True))
    return PatternSet(names, draw(st.permutations([*words, *expressions])))


@given(pattern_sets(), pattern_sets())
def test_against_a_search_through_the_listed_patterns(old, new):
    listed = list(old)
    assert source_columns(encoded_of(old), encoded_of(new)).tolist() == [
        listed.index(item) if item in listed else -1 for item in new
    ]


def test_chains_too_large_to_list():
    count = 1500
    old, new = PatternSet.linear_chain(count), PatternSet.linear_chain(range(count, 0, -1))
    table = source_columns(encoded_of(old), encoded_of(new)).reshape(count + 3, count)
    assert (table[:, 0] == -1).all() and (table[1] == -1).all()
    assert table[count, 1] == count + 1 * count + 1499  # the pair (1, 1499)

    small = PatternSet([7, "x"], [(7, 7), (START, 7), (7, END), (7, 7, 7), (7, "x")])
    columns = [7, -1, count + 7 * count + 7, count * (count + 1) + 7, count * (count + 2) + 7, -1, -1]
    assert source_columns(encoded_of(old), encoded_of(small)).tolist() == columns
    back = source_columns(encoded_of(small), encoded_of(old))
    assert back[back >= 0].tolist() == [0, 2, 3, 4] and back[columns[2]] == 2
