"""The papers' networks and losses as one would write them in PyTorch, to time ours against."""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional


def _normalised(layer: nn.Conv2d | nn.ConvTranspose2d) -> list[nn.Module]:
    return [layer, nn.BatchNorm2d(layer.out_channels), nn.ELU()]


def cednet(channels: int, sources: int) -> nn.Module:
    layers, maps = [nn.Unflatten(1, (1, channels))], 1
    for out, stride in zip([8, 8, 16, 16, 32, 32], [2, 1] * 3, strict=True):
        layers += _normalised(nn.Conv2d(maps, out, (1, 5), (1, stride), (0, 2), bias=False))
        maps = out
    layers += _normalised(nn.Conv2d(maps, 64, (channels, 1), bias=False))
    for maps, out in pairwise([64, 64, 64, 64, 32, 32, 32, 16, 16, 16, 16]):
        layers += _normalised(nn.ConvTranspose2d(maps, out, (10, 1), (2, 1), (4, 0), bias=False))
    layers.pop()  # the spatial decoder ends linearly
    for maps, out in pairwise([16, 8, 4, 2]):
        layers += _normalised(nn.ConvTranspose2d(maps, out, (1, 6), (1, 2), (0, 2), bias=False))
        if out > 2:
            layers += _normalised(nn.Conv2d(out, out, (1, 6), padding="same", bias=False))
    return nn.Sequential(*layers, nn.Conv2d(2, 1, (1, 6), padding="same"), nn.Flatten(1, 2))


def deep_meg(channels: int, sources: int) -> nn.Module:
    layers: list[nn.Module] = [nn.Unflatten(1, (1, channels))]
    for maps, out in pairwise([1, 16, 32, 64]):
        layers += [nn.Conv2d(maps, out, (1, 6)), nn.BatchNorm2d(out), nn.ReLU()]
    layers += [nn.Conv2d(64, 128, (1, 6)), nn.ReLU(), nn.Flatten()]
    for units, out in pairwise([128 * channels, *6 * [500]]):
        layers += [nn.Linear(units, out), nn.ReLU()]
    return nn.Sequential(*layers, nn.Linear(500, sources), nn.Unflatten(1, (sources, 1)))


class TopoCNN(nn.Module):
    def __init__(self, channels: int, sources: int) -> None:
        super().__init__()
        self.register_buffer("painter", torch.randn(channels, 67 * 67))
        layers = [nn.Unflatten(1, (1, 67, 67)), nn.Conv2d(1, 8, 3), nn.ReLU(), nn.Flatten()]
        for units, out in pairwise([8 * 65 * 65, 1024, 1024, 1024]):
            layers += [nn.BatchNorm1d(units), nn.Dropout(0.25), nn.Linear(units, out), nn.ReLU()]
        self.layers = nn.Sequential(*layers, nn.Linear(1024, sources))

    def forward(self, sensors: Tensor) -> Tensor:
        return self.layers(sensors[..., 0] @ self.painter)[..., None]


class CNN1D(nn.Module):
    def __init__(self, channels: int, sources: int) -> None:
        super().__init__()
        self.conv = nn.Conv1d(channels, 2048, 5, padding="same", bias=False)
        self.read_out = nn.Linear(2048, sources, bias=False)

    def forward(self, sensors: Tensor) -> Tensor:
        return self.read_out(self.conv(sensors).relu().mT).mT


class BiLSTM(nn.Module):
    def __init__(self, channels: int, sources: int) -> None:
        super().__init__()
        self.lstm = nn.LSTM(channels, 85, 2, batch_first=True, dropout=0.2, bidirectional=True)
        self.read_out = nn.Linear(170, sources, bias=False)

    def forward(self, sensors: Tensor) -> Tensor:
        return self.read_out(self.lstm(sensors.mT)[0].relu()).mT


class DeepSIF(nn.Module):
    def __init__(self, channels: int, sources: int) -> None:
        super().__init__()
        self.first, self.second = (
            nn.Sequential(nn.Linear(channels, units), nn.ELU(), nn.Linear(units, units))
            for units in (channels, 500)
        )
        self.skip, self.mix = nn.Linear(channels, 500), nn.Linear(500, 500)
        self.lstm = nn.LSTM(500, sources, 3, batch_first=True)

    def forward(self, sensors: Tensor) -> Tensor:
        x = functional.elu(sensors.mT + self.first(sensors.mT))
        return self.lstm(self.mix(functional.elu(self.skip(x) + self.second(x))))[0].mT


NETWORKS = {
    "cednet_paper": cednet,
    "deep_meg": deep_meg,
    "topo_cnn": TopoCNN,
    "cnn1d": CNN1D,
    "lstm": BiLSTM,
    "deepsif": DeepSIF,
}


def training_step(
    name: str,
    network: nn.Module,
    sensors: Tensor,
    sources: Tensor,
    lead_field: Tensor,
    compiled: bool,
) -> Callable[[], float]:
    """One update with the model's loss and optimiser, on a batch that is already in memory.

    With `compiled`, `torch.compile` takes the network with its loss, and the optimiser's step.
    """
    parameters, clean = list(network.parameters()), lead_field @ sources
    optimizer = torch.optim.Adam(parameters, 1e-4)

    def huang(output: Tensor) -> Tensor:
        error = output - sources
        fit = (lead_field @ output - clean).square().sum()
        fit += 15 * (error.square() + 0.1 * error.abs()).sum()
        penalty = sum((p.abs() + p.square()).sum() for p in parameters if p.ndim > 1)
        return fit / len(output) + 1e-3 * penalty

    objective = {
        "cednet_paper": huang,
        "deep_meg": lambda output: functional.mse_loss(output, sources),
        "topo_cnn": lambda output: functional.mse_loss(output, sources),
    }.get(name, lambda output: -functional.cosine_similarity(output, sources).mean())

    prepare = torch.compile if compiled else lambda function: function
    loss_of, update = prepare(lambda: objective(network(sensors))), prepare(optimizer.step)

    def step() -> float:
        optimizer.zero_grad()
        loss = loss_of()
        loss.backward()
        if name in ("lstm", "deepsif"):
            nn.utils.clip_grad_norm_(parameters, 1.0)
        update()
        return loss.item()

    return step
