"""The main job, for an installed copy of the package and none of its extras."""

from importlib import metadata, resources

import torch
import torchsde

import torchsde_lamperti

assert "site-packages" in torchsde_lamperti.__file__
assert resources.files(torchsde_lamperti).joinpath("py.typed").is_file()
assert torchsde_lamperti.__version__ == metadata.version("torchsde-lamperti")

ys = torchsde.sdeint(torchsde_lamperti.models.SIS(8.0), torch.full((64, 1), 0.5), [0, 1], method="lamperti_splitting")
assert ((ys > 0) & (ys < 1)).all()
print(f"torchsde-lamperti {torchsde_lamperti.__version__} runs as installed")
