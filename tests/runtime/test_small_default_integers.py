"""NumPy 1 on Windows makes 32-bit integers wherever no type is stated. The answers must not depend on that.

Run as a script, this file imitates that default for the package's own calls, and prints what the cases give.
"""

import builtins
import hashlib
import json
import random
import string
import subprocess
import sys
import types

import numpy as np
import pytest
import torch

CONVERTING = {
    **dict.fromkeys(["array", "asarray", "ascontiguousarray", "repeat", "tile", "sort", "unique", "pad", "diff"], (0,)),
    **dict.fromkeys(["add", "subtract", "multiply", "maximum", "minimum", "divmod", "append"], (0, 1)),
    "where": (1, 2),
    "full": (1,),
}
"""The functions whose result takes its type from some arguments, and the positions of those arguments."""


def as_c_long(value):
    """Python integers, alone or in lists, as the array that NumPy 1 on Windows makes of them."""

    def is_python_integer(item):
        return all(map(is_python_integer, item)) if isinstance(item, list | tuple | range) else isinstance(item, int)

    if is_python_integer(value) and (array := np.asarray(value)).dtype == np.int64:
        narrow = array.astype(np.int32)
        return narrow if np.array_equal(narrow, array) else array
    return value


def imitation(name):
    """The NumPy function of that name, with 32 bits wherever NumPy 1 would take a C ``long``."""
    function = getattr(np, name)

    def call(*args, **options):
        args = [np.int32 if arg is int else arg for arg in args]
        options = {key: np.int32 if value is int else value for key, value in options.items()}
        if options.get("dtype") is not None or any(isinstance(arg, type | np.dtype) for arg in args):
            return function(*args, **options)
        if name == "arange" and all(np.asarray(as_c_long(arg)).dtype == np.int32 for arg in args):
            options["dtype"] = np.int32
        elif name in ("sum", "prod", "cumsum", "cumprod"):
            given = np.asarray(as_c_long(args[0])).dtype
            if given.kind in "bi" and given.itemsize <= 4:
                options["dtype"] = np.int32
        elif name in ("concatenate", "stack", "column_stack", "hstack", "vstack"):
            args[0] = list(map(as_c_long, args[0]))
        args = [as_c_long(arg) if index in CONVERTING.get(name, ()) else arg for index, arg in enumerate(args)]
        return function(*args, **options)

    return call if not isinstance(function, np.ufunc) else _with_methods(call, function)


def _with_methods(call, ufunc):
    for method in "at", "reduce", "reduceat", "accumulate", "outer":
        setattr(call, method, getattr(ufunc, method))
    return call


def small_numpy():
    """A stand-in for the module. The methods of arrays, such as ``.cumsum()``, cannot be replaced."""
    module = types.ModuleType("numpy")
    vars(module).update(vars(np), int_=np.int32)
    others = "arange sum prod cumsum cumprod concatenate stack column_stack hstack vstack zeros ones empty"
    for name in [*CONVERTING, *others.split()]:
        setattr(module, name, imitation(name))
    return module


def give_the_package_small_numpy():
    real_import, module = builtins.__import__, small_numpy()

    def importing(name, namespace=None, *rest, **options):
        if name == "numpy" and (namespace or {}).get("__name__", "").startswith("torch_patterncrf"):
            return module
        return real_import(name, namespace, *rest, **options)

    builtins.__import__ = importing


def layers():
    from torch_patterncrf import END, START, PatternCRF, PatternSet, Regex

    draw = random.Random(0)
    words = {tuple(draw.choices(range(17), k=draw.randint(4, 9))): None for _ in range(20_000)}
    lexicon = ["".join(draw.choices(string.ascii_lowercase, k=draw.randint(8, 14))) for _ in range(8_000)]
    mixed = PatternSet("abc", ["abc", (START, "b"), ("c", END), Regex("ab+c")])
    return {
        "patterns": PatternCRF(PatternSet(17, list(words))),
        "lexicon": PatternCRF(PatternSet(string.ascii_lowercase), grammar="|".join(lexicon)),
        "chain": PatternCRF(PatternSet.linear_chain(5)),
        "chain with a grammar": PatternCRF(PatternSet.linear_chain("abc"), grammar="a.*"),
        "words and rules": PatternCRF(mixed, forbidden=["cc", Regex("ba+b")], grammar="[ab].*"),
    }


def arrays(name, value):
    """Each array in a record and in its records, tuples and lists, with its dotted name."""
    if isinstance(value, np.ndarray):
        yield name, value
    elif hasattr(value, "_asdict"):
        for field, part in value._asdict().items():
            yield from arrays(f"{name}.{field}", part)
    elif isinstance(value, tuple | list):
        for index, part in enumerate(value):
            yield from arrays(f"{name}.{index}", part)


def answers():
    """For each case its log Z on each backend, and the type and a digest of each array in its circuit."""
    found = {}
    for case, crf in layers().items():
        torch.manual_seed(0)
        crf.double().requires_grad_(False).weight.normal_()
        emissions, circuit = torch.randn(1, 10, crf.patterns.num_labels).double(), crf._crf_model.circuit
        fields = vars(circuit) | {"arc_target": circuit.arc_target}
        named = dict(pair for name, value in fields.items() for pair in arrays(name, value))
        found[case] = {
            "dtypes": {name: array.dtype.name for name, array in named.items()},
            "digests": {
                name: hashlib.sha256(repr(array.tolist()).encode()).hexdigest() for name, array in named.items()
            },
        }
        for crf.backend in "torch", "numba":
            found[case][crf.backend] = crf.log_partition(emissions).item()
    return found


def paper_answers():
    """What the ring backend and each algorithm give on a small set, and the types in the tables that they build."""
    from torch_patterncrf import END, START, PatternCRF, PatternSet, algorithms, semirings

    torch.manual_seed(0)
    patterns = PatternSet("abc", ["ab", "bca", "abcab", (START, "b"), ("c", END)])
    crf, potentials = PatternCRF(patterns, backend="ring").double(), torch.rand(2, 9, len(patterns)).double()
    potentials[1, 3, 0] = -torch.inf  # This row is recomputed, which takes further tables.
    results = [crf.log_partition(potentials), crf.marginals(potentials[..., :3]), crf.sample(potentials)]
    results += [crf.decode(potentials), crf(potentials, torch.ones(2, 9, dtype=torch.long))]
    for function, options in [
        (algorithms.ring_log_partition, {}),
        (algorithms.ring_sample, {"method": "direct"}),
        (algorithms.ring_sample, {"method": "alias"}),
        (algorithms.explicit_marginals, {}),
        (algorithms.semiring_sum, {"method": "dense"}),
        (algorithms.semiring_sum, {"method": "sparse"}),
        (algorithms.semiring_sum, {"semiring": semirings.MAX}),
    ]:
        results.append(function(patterns, potentials, **options))
    results += algorithms.nonnegative_map(patterns, potentials, fft=True)
    tables = [*crf._crf_model._tables.items(), *crf._crf_model.circuit._tables.items()]
    dtypes = {name: array.dtype.name for (build, _), table in tables for name, array in arrays(build.__name__, table)}
    return {"results": [result.tolist() for result in results], "dtypes": dtypes}


@pytest.fixture(scope="module")
def all_answers():
    """Both kinds of answers with small default integers, and with this machine's own."""
    # With -c, the package is found as it is in this process, and not beside this file.
    command = [sys.executable, "-c", f"import runpy; runpy.run_path({__file__!r}, run_name='__main__')"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        expected = {"circuits": answers(), "paper": paper_answers()}
        output, _ = process.communicate(timeout=240)
    assert process.returncode == 0
    found = json.loads(output)
    assert found.pop("default in the package") == "int32"
    return found, expected


@pytest.fixture
def both_runs(all_answers):
    return [run["circuits"] for run in all_answers]


def test_the_imitation_makes_small_integers_that_overflow():
    small, flags = small_numpy(), np.array([True, False])
    made = [small.arange(3), small.array([1]), small.full(2, 1), small.cumsum(flags), small.sum(flags)]
    made += [small.where(flags, 1, 2), small.append(0, [1]), small.repeat([1], 2), small.zeros(2, dtype=int)]
    assert {array.dtype.name for array in made} == {"int32"}
    assert (small.arange(70_000) * 70_000).min() < 0 <= (small.arange(70_000, dtype=np.int64) * 70_000).min()
    assert small.append(0, np.zeros(1, np.int64)).dtype == small.flatnonzero(flags).dtype == np.int64


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_log_z_is_the_same(both_runs, backend):
    found, expected = ({case: answer[backend] for case, answer in run.items()} for run in both_runs)
    assert np.isfinite(list(expected.values())).all()
    assert found == pytest.approx(expected, rel=1e-12)


def test_the_circuits_are_the_same(both_runs):
    found, expected = ({case: answer["digests"] for case, answer in run.items()} for run in both_runs)
    assert found == expected


def test_every_array_has_its_stated_type(both_runs):
    exceptions = {"fit.first": "int32", "fit.last": "int32", "fit.closes": "bool", "automaton.live": "bool"}
    for run in both_runs:
        for answer in run.values():
            assert {"gates", "automaton.run_key", "automaton.end_sets.column"} <= answer["dtypes"].keys()
            assert answer["dtypes"] == dict.fromkeys(answer["dtypes"], "int64") | exceptions


def test_the_ring_backend_and_the_algorithms_give_the_same_from_tables_of_the_same_types(all_answers):
    found, expected = (run["paper"] for run in all_answers)
    assert {"network.arcs.target", "dense_step.brackets.outputs", "kernels.label"} <= found["dtypes"].keys()
    assert found["dtypes"] == expected["dtypes"]
    for small, usual in zip(found["results"], expected["results"], strict=True):
        np.testing.assert_allclose(small, usual, rtol=1e-12, atol=1e-15)


if __name__ == "__main__":
    give_the_package_small_numpy()
    from torch_patterncrf._circuit import circuit

    default = circuit.np.arange(1).dtype.name
    print(json.dumps({"default in the package": default, "circuits": answers(), "paper": paper_answers()}))
