"""Train an action classifier on clips at random speeds, and validate it on fixed views.

    python examples/augment_dataset.py                      # on a small generated data set
    python examples/augment_dataset.py UCF-101/ --frames 16 --crop 112 --stride 4
    python examples/augment_dataset.py kinetics/train --val kinetics/val --crop 224 --workers 8

A data set is a folder with a folder of videos for each class. Without --val, every fourth video is
held out. That flatters the score where several are cut from one recording, as in UCF101. To make a
project of this, replace `make_network`. Needs the `video` extra.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, Dataset, Subset
from torchvision.transforms import v2

from torchfruc.datasets import VideoDataset
from torchfruc.evaluation import moving_scene

BATCH_SIZE = 8
VIEWS = 3  # clips of each validation video, whose predictions are averaged
DIRECTIONS = {"down": (1, 0), "left": (0, -1), "right": (0, 1), "up": (-1, 0)}


def generate(root: Path) -> Path:
    """Write GIFs of unequal length, in which a picture drifts in the direction of its class."""
    for label, (name, (down, right)) in enumerate(DIRECTIONS.items()):
        (root / name).mkdir()
        for number in range(8):
            picture = moving_scene(1, 40, 48, seed=8 * label + number)[0, :1]
            moved = (picture.roll((k * down, k * right), (1, 2)) for k in range(10 + number))
            first, *others = map(v2.functional.to_pil_image, moved)
            path = root / name / f"{number}.gif"
            first.save(path, save_all=True, append_images=others, duration=40)
    return root


def make_datasets(args: argparse.Namespace) -> tuple[Dataset[Any], Dataset[Any], list[str]]:
    """Return the training clips, the validation views, and the names of the classes."""
    common = {
        "size": args.crop * 8 // 7,
        "dtype": torch.uint8,  # a quarter of the bytes of floats, on the way from the workers
    }
    training = VideoDataset.from_folders(
        args.data,
        args.frames,
        speed=(args.stride / 2, args.stride * 2),
        # Cropping comes before the new frames are made, so that fewer pixels are interpolated. Add
        # a flip only if it keeps the classes, which it would not with "left" and "right".
        source_transform=v2.RandomCrop(args.crop),
        on_error="skip",
        **common,
    )
    validation = VideoDataset.from_folders(
        args.val or args.data,
        args.frames,
        speed=args.stride,
        sampling="uniform",
        clips_per_video=VIEWS,
        source_transform=v2.CenterCrop(args.crop),
        **common,
    )
    assert training.classes is not None
    if validation.classes != training.classes:
        raise ValueError(f"{args.data} and {args.val} must have folders for the same classes.")
    if args.val:
        return training, validation, training.classes
    kept = [video for video in range(len(training)) if video % 4]
    held_out = [view for view in range(len(validation)) if view // VIEWS % 4 == 0]
    return Subset(training, kept), Subset(validation, held_out), training.classes


def make_network(classes: int) -> nn.Module:
    """Return a small classifier of clips shaped (N, 3, T, H, W), like torchvision's `r3d_18`."""
    layers: list[nn.Module] = []
    for inputs, outputs in (3, 16), (16, 32):
        layers.append(nn.Conv3d(inputs, outputs, 3, stride=(1, 2, 2), padding=1))
        layers += [nn.BatchNorm3d(outputs), nn.ReLU()]
    return nn.Sequential(*layers, nn.AdaptiveAvgPool3d(1), nn.Flatten(), nn.Linear(32, classes))


def as_input(videos: torch.Tensor, device: str) -> torch.Tensor:
    """Turn a batch of uint8 clips (N, T, 3, H, W) into what the network takes."""
    return videos.to(device).transpose(1, 2) / 127.5 - 1


def train(network: nn.Module, loader: DataLoader[Any], epochs: int, device: str) -> None:
    """Train on one new clip of each video in each epoch."""
    optimizer = torch.optim.AdamW(network.parameters(), lr=1e-2)
    network.train()
    for epoch in range(1, epochs + 1):
        total = 0.0
        for videos, labels in loader:
            loss = F.cross_entropy(network(as_input(videos, device)), labels.to(device))
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            total += loss.item()
        print(f"epoch {epoch}: loss {total / len(loader):.3f}", flush=True)


@torch.no_grad()
def validate(network: nn.Module, loader: DataLoader[Any], device: str) -> int:
    """Count the videos that are classified rightly. Each batch holds the views of one."""
    network.eval()
    right = 0
    for views, labels in loader:
        probabilities = network(as_input(views, device)).softmax(dim=1).mean(dim=0)
        right += int(probabilities.argmax()) == int(labels[0])
    return right


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("data", nargs="?", type=Path, help="by default, a data set is generated")
    add("--val", type=Path, help="videos to validate on, instead of a part of the rest")
    add("--frames", type=int, default=6, help="the length of a clip (default: %(default)s)")
    add("--crop", type=int, default=32, help="its height and width (default: %(default)s)")
    add("--stride", type=float, default=1, help="the usual speed; training has half to twice that")
    add("--epochs", type=int, default=12, help="default: %(default)s")
    add("--workers", type=int, default=2, help="default: %(default)s")
    add("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    args = parser.parse_args()
    torch.manual_seed(0)

    with tempfile.TemporaryDirectory() as folder:
        args.data = args.data or generate(Path(folder))
        training, validation, classes = make_datasets(args)
        print("classes:", *classes)
        network = make_network(len(classes)).to(args.device)
        options = {"num_workers": args.workers, "persistent_workers": args.workers > 0}
        clips = DataLoader(training, BATCH_SIZE, shuffle=True, **options)
        train(network, clips, args.epochs, args.device)
        views = DataLoader(validation, VIEWS, num_workers=args.workers)
        print(f"unseen videos right: {validate(network, views, args.device)} of {len(views)}")


if __name__ == "__main__":
    main()
