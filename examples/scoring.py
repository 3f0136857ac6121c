"""The score that the training examples minimise."""

import torch


def crps(ensemble, observed, fair=True):
    """The mean continuous ranked probability score of an ensemble, whose members lie along dimension 0.

    With `fair` it is unbiased for the law that the members were drawn from; without, it scores the members themselves.
    """
    members = len(ensemble)
    ranks = torch.arange(members, dtype=ensemble.dtype, device=ensemble.device)
    # Half the sum of all pairwise distances, from the order statistics.
    spread = ensemble.sort(dim=0).values.movedim(0, -1) @ (2 * ranks - members + 1)
    return (ensemble - observed).abs().mean() - spread.mean() / (members * (members - 1 if fair else members))
