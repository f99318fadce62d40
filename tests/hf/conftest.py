import pytest


@pytest.fixture(scope="session")
def encoder(tmp_path_factory):
    """Gives the folder of a family's tiny encoder, which is written once."""
    import torch
    from tiny_encoders import save_encoder

    folders = {}

    def folder(family="bert"):
        if family not in folders:
            with torch.random.fork_rng():
                torch.manual_seed(0)
                folders[family] = save_encoder(family, tmp_path_factory.mktemp(family))
        return folders[family]

    return folder
