"""The layers inside a user's own model, under the loaders of transformers and accelerate."""

import copy
import gc
import pickle
import weakref

import pytest
import torch
from safetensors.torch import save_file
from torch import nn

from torch_patterncrf import PatternCRF, PatternSet
from torch_patterncrf.compat import CRF

transformers = pytest.importorskip("transformers")
accelerate = pytest.importorskip("accelerate")

CONFIG = {"vocab_size": 9, "hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}


def chain(labels, **options):
    return PatternCRF(PatternSet.linear_chain(list(labels)), **options)


LAYERS = pytest.mark.parametrize("make", [lambda: chain("abc"), lambda: CRF(3)], ids=["layer", "drop-in"])


class Tagger(transformers.BertPreTrainedModel):
    def __init__(self, config, make):
        super().__init__(config)
        self.bert, self.crf = transformers.BertModel(config), make()
        self.post_init()


def trained(module):
    for weight in module.parameters():
        nn.init.uniform_(weight, 1, 2)
    return module


def values(module):
    return torch.cat([weight.detach().flatten() for weight in module.parameters()])


def is_fresh(layer):
    plain = all(type(weight) is nn.Parameter and weight.requires_grad for weight in layer.parameters())
    if isinstance(layer, CRF):
        return plain and values(layer).abs().max() <= 0.1 and values(layer).unique().numel() == 15
    return plain and not values(layer).any()


@pytest.fixture(autouse=True)
def unset_memory_holds_nan():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.fixture
def encoder_only(tmp_path):
    transformers.BertModel(transformers.BertConfig(**CONFIG)).save_pretrained(tmp_path / "encoder")
    return tmp_path / "encoder"


def saved_tagger(folder, make):
    tagger = Tagger(transformers.BertConfig(**CONFIG), make)
    trained(tagger.crf)
    tagger.save_pretrained(folder)
    return tagger


@LAYERS
@pytest.mark.parametrize("options", [{}, {"dtype": torch.float64}, {"device_map": "cpu"}], ids=str)
def test_a_layer_that_the_checkpoint_lacks_starts_afresh(encoder_only, make, options):
    layer = Tagger.from_pretrained(encoder_only, make, **options).crf
    assert is_fresh(layer) and not list(layer.buffers())
    make().load_state_dict(layer.state_dict())


@LAYERS
def test_trained_weights_load_untouched(tmp_path, make):
    tagger = saved_tagger(tmp_path, make)
    assert torch.equal(values(Tagger.from_pretrained(tmp_path, make).crf), values(tagger.crf))


@LAYERS
def test_a_users_own_initialisation_stands(encoder_only, make):
    class Own(Tagger):
        def _init_weights(self, module):
            super()._init_weights(module)
            if isinstance(module, PatternCRF | CRF):
                for weight in module.parameters():
                    weight.data.fill_(7)

    assert (values(Own.from_pretrained(encoder_only, make).crf) == 7).all()


@LAYERS
def test_a_layer_on_the_meta_device_is_copied_cast_and_filled_as_any_module(make):
    with torch.device("meta"):
        empty = make()
    assert is_fresh(copy.deepcopy(empty).double().to_empty(device="cpu"))
    source = trained(make())
    empty.load_state_dict(source.state_dict(), assign=True)
    assert torch.equal(values(empty), values(source)) and {type(w) for w in empty.parameters()} == {nn.Parameter}


@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_it_compiles_into_one_graph(encoder_only, device):
    with torch.device(device):
        layer = chain("abc") if device == "meta" else Tagger.from_pretrained(encoder_only, lambda: chain("abc")).crf
        loss = torch.compile(layer, fullgraph=True, backend="eager")(torch.zeros(1, 2, 3), torch.zeros(1, 2).long())
    assert loss.is_meta if device == "meta" else torch.isclose(loss, torch.tensor(9.0).log())


def dispatched(tmp_path, saved, make, suffix=".safetensors", include_buffers=False, **options):
    path = str(tmp_path / f"model{suffix}")
    (torch.save if suffix == ".bin" else save_file)(nn.ModuleDict({"crf": saved}).state_dict(), path)
    with accelerate.init_empty_weights(include_buffers=include_buffers):
        empty = nn.ModuleDict({"crf": make()})
    return accelerate.load_checkpoint_and_dispatch(empty, path, **{"device_map": {"": "cpu"}} | options).crf


@LAYERS
@pytest.mark.parametrize(
    "options",
    [
        {"suffix": ".bin"},
        {"include_buffers": True, "strict": True},
        {"device_map": "auto"},
        {"device_map": {"crf": "cpu"}, "offload_state_dict": True},
        {"dtype": torch.float16},
    ],
    ids=lambda options: "-".join(options),
)
def test_accelerate_loads_a_checkpoint(tmp_path, make, options):
    saved = trained(make())
    loaded = dispatched(tmp_path, saved, make, **options)
    assert torch.equal(values(loaded), values(saved).to(options.get("dtype", torch.float32)))
    assert {type(weight) for weight in loaded.parameters()} == {nn.Parameter} and not list(loaded.buffers())
    assert list(loaded.state_dict()) == list(saved.state_dict())


@pytest.mark.parametrize("renew", [lambda layer: layer, copy.deepcopy, lambda layer: pickle.loads(pickle.dumps(layer))])
def test_accelerate_is_refused_foreign_weights(tmp_path, renew):
    with pytest.raises(RuntimeError, match="same labels in another order"):
        dispatched(tmp_path, trained(chain("abc")), lambda: renew(chain("cba")))


@pytest.mark.parametrize("ignore", [False, True])
def test_from_pretrained_is_refused_foreign_weights_that_fit(tmp_path, ignore):
    saved_tagger(tmp_path, lambda: chain("abc"))
    with pytest.raises(RuntimeError, match="other label names"):
        Tagger.from_pretrained(tmp_path, lambda: chain("xyz"), ignore_mismatched_sizes=ignore)


def test_weights_of_another_size_are_skipped_only_on_request(tmp_path):
    saved_tagger(tmp_path, lambda: chain("abc"))
    assert is_fresh(Tagger.from_pretrained(tmp_path, lambda: chain("abcd"), ignore_mismatched_sizes=True).crf)
    with pytest.raises(RuntimeError, match="ignore_mismatched_sizes"):
        Tagger.from_pretrained(tmp_path, lambda: chain("abcd"))


@pytest.mark.parametrize("labels", ["abcde", "xyz"])
def test_a_foreign_fingerprint_without_its_weights_is_harmless(labels):
    state, layer = trained(chain("abc")).state_dict(), chain(labels)
    with pytest.raises(RuntimeError, match="another pattern set"):
        layer.load_state_dict(state, strict=False)
    del state["weight"]
    assert layer.load_state_dict(state, strict=False).missing_keys == ["weight"] and is_fresh(layer)
    assert torch.equal(state["_extra_state"], chain("abc").get_extra_state())
    assert not chain(labels, learn_weights=False).load_state_dict(state).missing_keys


def test_the_layer_still_pickles_plainly_takes_buffers_and_is_freed_at_once():
    layer = chain("abc")
    layer.register_buffer("scale", torch.ones(1))
    assert b"_loading" not in pickle.dumps(layer) and list(dict(copy.deepcopy(layer).named_buffers())) == ["scale"]
    gc.disable()
    try:
        alive = weakref.ref(layer)
        del layer
        assert alive() is None
    finally:
        gc.enable()
