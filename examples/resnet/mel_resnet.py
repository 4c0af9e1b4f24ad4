"""A small residual network for mel images of single beats. It knows nothing of korotkoff."""

from torch import Tensor, nn


class Block(nn.Module):
    """Two convolutions that halve the image, with a shortcut around them."""

    def __init__(self, before: int, after: int) -> None:
        super().__init__()
        self.body = nn.Sequential(
            nn.Conv2d(before, after, 3, stride=2, padding=1, bias=False),
            nn.BatchNorm2d(after),
            nn.ReLU(),
            nn.Conv2d(after, after, 3, padding=1, bias=False),
            nn.BatchNorm2d(after),
        )
        self.shortcut = nn.Conv2d(before, after, 1, stride=2)

    def forward(self, images: Tensor) -> Tensor:
        return (self.body(images) + self.shortcut(images)).relu()


class MelResNet(nn.Module):
    def __init__(self, width: int = 8) -> None:
        super().__init__()
        self.blocks = nn.Sequential(Block(1, width), Block(width, 2 * width), Block(2 * width, 4 * width))
        self.head = nn.LazyLinear(1)  # over every place, since it matters when in the pulse a sound comes

    def forward(self, images: Tensor) -> Tensor:  # beats, 1, time, frequency
        return self.head(self.blocks(images).flatten(1))  # beats, 1
