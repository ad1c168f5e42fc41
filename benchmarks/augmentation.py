"""Whether training on retimed clips helps a network with true frames at other speeds.

    python benchmarks/augmentation.py --clips DIR

The task is to tell how a virtual camera moves over real footage, whose own motion goes on. That
gives labels, and true frames at several speeds. Training sees only every fourth frame.
"""

import argparse
import math
from pathlib import Path
from typing import NamedTuple

import torch
from reporting import say, table, write_block
from torch import Tensor, nn
from torch.nn import functional as F

from torchfruc.datasets import VideoClipDataset
from torchfruc.transforms import RandomSpeed

FOOTAGE_FRAMES, FOOTAGE_SIZE = 88, 144  # every sequence has this many frames before any cut
FRAMES, SIDE = 6, 48  # of a clip that the network sees
STRIDE = 4  # true frames from one source frame to the next
SPEEDS = (0.25, 2.0)  # that training draws from
TEST_STRIDES = (1, 2, 3, 4, 6, 8)
HELD_OUT = 4  # videos
BATCH_SIZE = 32

# The classes. In each true frame the camera moves by these pixels in x and y, by this logarithm of
# its scale, or by these radians.
MOVES = torch.cat([torch.eye(4), -torch.eye(4)]) * torch.tensor([1, 1, 0.03, 0.04])

NO_RETIMING, TRUE_FRAMES = "no retiming", "true frames"
METHODS = ("nearest", "blend", "quality")


class Shot(NamedTuple):
    """A move of the camera, and the place and the instant that are at its middle."""

    video: Tensor
    label: int
    frame: int
    centre: Tensor

    @classmethod
    def draw(cls, videos: list[Tensor]) -> "Shot":
        """Choose all of that at random."""
        video = videos[int(torch.randint(len(videos), ()))]
        margin = math.ceil(STRIDE * SPEEDS[1] * (FRAMES - 1) / 2)
        frame = int(torch.randint(margin, len(video) - margin, ()))
        return cls(video, int(torch.randint(len(MOVES), ())), frame, 0.8 * torch.rand(2) - 0.4)

    def film(self, count: int, stride: int) -> Tensor:
        """Return `count` true frames that are `stride` apart, as uint8 (T, 1, SIDE, SIDE)."""
        offsets = stride * torch.arange(count) - stride * (count - 1) // 2
        x, y, zoom, angle = (offsets[:, None] * MOVES[self.label]).unbind(1)
        cos = SIDE / 2 * zoom.exp() * angle.cos()
        sin = SIDE / 2 * zoom.exp() * angle.sin()
        height, width = self.video.shape[-2:]
        poses = torch.stack([cos, -sin, x, sin, cos, y], dim=1).view(-1, 2, 3)
        poses /= torch.tensor([[width / 2], [height / 2]])
        poses[:, :, 2] += self.centre
        grid = F.affine_grid(poses, [count, 1, SIDE, SIDE], align_corners=False)
        frames = self.video[self.frame + offsets]
        views = F.grid_sample(frames, grid, padding_mode="reflection", align_corners=False)
        return views.round().to(torch.uint8)


def training_clips(shots: list[Shot]) -> dict[str, Tensor]:
    """Return a clip of every shot for each way to train, shaped (N, T, 1, H, W)."""
    sources = [shot.film(int(SPEEDS[1] * (FRAMES - 1)) + 1, STRIDE) for shot in shots]
    clips = {NO_RETIMING: [shot.film(FRAMES, STRIDE) for shot in shots]}
    for method in METHODS:
        with torch.random.fork_rng(devices=[]):  # every method gets the same speeds and starts
            clips[method] = list(map(RandomSpeed(FRAMES, speed=SPEEDS, method=method), sources))
    speeds = SPEEDS[0] * (SPEEDS[1] / SPEEDS[0]) ** torch.rand(len(shots))
    strides = (STRIDE * speeds).round().int().tolist()
    clips[TRUE_FRAMES] = [shot.film(FRAMES, n) for shot, n in zip(shots, strides, strict=True)]
    return {name: torch.stack(each) for name, each in clips.items()}


class Network(nn.Module):
    """Three layers of 3D convolutions, each of which sees two neighbouring instants."""

    def __init__(self) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for inputs, outputs, side in (1, 12, 7), (12, 24, 3), (24, 24, 3):
            padding = (0, side // 2, side // 2)
            layers.append(nn.Conv3d(inputs, outputs, (2, side, side), (1, 2, 2), padding))
            layers += [nn.BatchNorm3d(outputs), nn.ReLU()]
        self.features = nn.Sequential(*layers)
        self.classify = nn.Linear(24 * 2 * 2, len(MOVES))

    def forward(self, clips: Tensor) -> Tensor:
        """Return the scores of the classes for uint8 clips shaped (N, T, 1, H, W)."""
        clips = clips.transpose(1, 2).float()
        deviation, mean = torch.std_mean(clips, dim=(2, 3, 4), keepdim=True)
        features = self.features((clips - mean) / (deviation + 4)).mean(dim=2)
        return self.classify(F.adaptive_avg_pool2d(features, 2).flatten(1))


def train(clips: Tensor, labels: Tensor, steps: int) -> Network:
    """Train a new network."""
    network = Network()
    optimizer = torch.optim.Adam(network.parameters(), lr=1e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for batch in torch.randint(len(clips), (steps, BATCH_SIZE)):
        optimizer.zero_grad()
        F.cross_entropy(network(clips[batch]), labels[batch]).backward()
        optimizer.step()
        schedule.step()
    return network.eval()


def accuracies(videos: list[Tensor], seed: int, count: int, steps: int) -> dict[str, Tensor]:
    """Split the videos, train in each way, and return the percent right at each test stride."""
    torch.manual_seed(seed)
    shuffled = [videos[number] for number in torch.randperm(len(videos))]
    shots = [Shot.draw(shuffled[HELD_OUT:]) for _ in range(count)]
    labels = torch.tensor([shot.label for shot in shots])
    unseen = [Shot.draw(shuffled[:HELD_OUT]) for _ in range(count // 4)]
    answers = torch.tensor([shot.label for shot in unseen])
    tests = [torch.stack([shot.film(FRAMES, n) for shot in unseen]) for n in TEST_STRIDES]

    results = {}
    for name, clips in training_clips(shots).items():
        torch.manual_seed(seed)  # the same first weights, and the same order of shots
        network = train(clips, labels, steps)
        with torch.no_grad():
            guesses = torch.stack([network(test).argmax(dim=1) for test in tests])
        results[name] = 100 * (guesses == answers).float().mean(dim=1)
        say(f"seed {seed}, {name}: {results[name].round().tolist()}")
    return results


def read_grey(path: Path) -> Tensor:
    """Return the start of a video as floats from 0 to 255, shaped (T, 1, H, W)."""
    clip = VideoClipDataset(path, FOOTAGE_FRAMES, size=FOOTAGE_SIZE)[0]
    return clip.float().mean(dim=1, keepdim=True)


def main() -> None:
    """Write the table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--clips", type=Path, required=True, metavar="DIR", help="has paper/")
    add("--seeds", type=int, default=5, help="at least 2 (default: %(default)s)")
    add("--count", type=int, default=1500, help="training clips (default: %(default)s)")
    add("--steps", type=int, default=300, help="default: %(default)s")
    args = parser.parse_args()

    videos = [read_grey(path) for path in sorted((args.clips / "paper").glob("*.mp4"))]
    runs = [accuracies(videos, seed, args.count, args.steps) for seed in range(args.seeds)]
    scores = {name: torch.stack([run[name] for run in runs]) for name in runs[0]}

    rows = []
    for name, score in scores.items():
        cells = [f"{value:.1f}" for value in (*score.mean(dim=0), score.mean())]
        leads = (score - scores["nearest"]).mean(dim=1)
        lead = f"{leads.mean():+.1f} ± {leads.std() / math.sqrt(len(leads)):.1f}"
        title = f"`{name}`" if name in METHODS else name
        rows.append([title, *cells, "" if name == "nearest" else lead])
    speeds = [f"{stride / STRIDE:g}x" for stride in TEST_STRIDES]
    weights = sum(parameter.numel() for parameter in Network().parameters())
    method = (
        f"The mean of {args.seeds} seeds, and the standard error of the lead. Each seed trains a "
        f"network of {weights:,} weights for {args.steps} steps on {args.count:,} grey clips of "
        f"{FRAMES}x{SIDE}x{SIDE} from {len(videos) - HELD_OUT} of the paper's sequences, and tests "
        f"it on {args.count // 4} at each speed from the other {HELD_OUT}. Chance is "
        f"{100 / len(MOVES):g}%."
    )
    headings = ["% right, if trained with", *speeds, "mean", "lead over `nearest`"]
    write_block("augmentation", f"{table(headings, rows)}\n\n{method}")


if __name__ == "__main__":
    main()
