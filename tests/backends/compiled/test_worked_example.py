"""The arrays that EXAMPLE.md works out by hand are the ones that the kernels get."""

import ast
import re
from pathlib import Path

from torch_patterncrf import PatternCRF, PatternSet
from torch_patterncrf._backends.compiled.tabulate import tables_for


def test_the_worked_example():
    page = (Path(__file__).parents[3] / "torch_patterncrf/_backends/compiled/EXAMPLE.md").read_text(encoding="utf-8")
    shown = {name: ast.literal_eval(items) for name, items in re.findall(r"^(\w+) += (\[.*\])$", page, re.MULTILINE)}
    tables = PatternCRF(PatternSet("ab", ["ab", "aba"]))._crf_model.circuit.table(tables_for, None)
    assert len(shown) == 10
    assert shown == {name: getattr(tables, name).tolist() for name in shown}
