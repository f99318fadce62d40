"""The callers' tensors stay exactly as they were, which sharded training relies on."""

import sys

import pytest
import torch
from cases import BACKENDS
from processes import run

from torch_patterncrf import PatternCRF, PatternSet


@pytest.mark.parametrize("backend", BACKENDS)
def test_storage_can_still_be_freed_after_every_query(backend):
    crf = PatternCRF(PatternSet.linear_chain(3), backend=backend)
    potentials, tags, mask = torch.randn(2, 4, 3), torch.zeros(2, 4, dtype=torch.long), torch.ones(2, 4).bool()
    results = [crf(potentials, tags, mask), *crf.distribution(potentials, mask).topk(2)]
    results += [query(potentials, mask) for query in (crf.log_partition, crf.marginals, crf.decode, crf.sample)]
    results[0].backward()
    for tensor in crf.weight, crf.weight.grad, potentials, tags, mask, *results:
        assert tensor.untyped_storage().resizable()


SHARDED = """
import copy, os, torch, torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch_patterncrf import PatternCRF, PatternSet

class Tagger(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder, self.crf = torch.nn.Linear(4, 3), PatternCRF(PatternSet.ngrams(3, 3))
    def forward(self, features, tags):
        return self.crf(self.encoder(features), tags)

rank = int(os.fork() == 0)
dist.init_process_group("gloo", store=dist.FileStore("store", 2), rank=rank, world_size=2)
torch.manual_seed(0)
whole, features, tags = Tagger(), torch.randn(2, 3, 7, 4), torch.randint(3, (2, 3, 7))
sharded, mesh = copy.deepcopy(whole), init_device_mesh("cpu", (2,))
for module in sharded.crf, sharded:
    fully_shard(module, mesh=mesh)
for model, batch in (whole, (features.flatten(0, 1), tags.flatten(0, 1))), (sharded, (features[rank], tags[rank])):
    optimiser = torch.optim.SGD(model.parameters(), 0.1)
    for _ in range(3):
        optimiser.zero_grad()
        model(*batch).backward()
        optimiser.step()
torch.testing.assert_close(sharded.crf.weight.full_tensor(), whole.crf.weight)
dist.destroy_process_group()
if not rank:
    print(os.wait()[1], bool(whole.crf.weight.any()))
"""


@pytest.mark.skipif(sys.platform != "linux" or torch.__version__ < "2.7", reason="needs FSDP2 on the CPU")
def test_two_fsdp2_processes_train_as_one_would(tmp_path):
    assert run(SHARDED, tmp_path, OMP_NUM_THREADS="1", GLOO_SOCKET_IFNAME="lo") == "0 True"
