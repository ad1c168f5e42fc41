"""Train a small network to refine `quality`, and score both on clips that it has not seen.

    python examples/train_residual.py                                 # on generated clips
    python examples/train_residual.py videos/ --save refiner.pt       # holds out every fourth video
    python examples/train_residual.py vimeo/tri_trainlist.txt --test vimeo/tri_testlist.txt

The data is a folder of videos, or any folder or list of triplets that `TripletDataset` reads. To
make a project of this, replace `Refiner.network` and the loss in `train`.
"""

import argparse
from pathlib import Path, PurePosixPath
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import ConcatDataset, DataLoader, RandomSampler, Subset, TensorDataset
from torchvision.transforms import v2

import torchfruc
from torchfruc.datasets import TransformedDataset, TripletDataset, VideoClipDataset
from torchfruc.evaluation import moving_scene

# Data is either whole clips by name, as uint8 RGB shaped (T, 3, H, W), or a dataset of triplets.
Data = dict[str, Tensor] | TripletDataset | Subset[Any]

VIDEO_SUFFIXES = (".mp4", ".mov", ".mkv", ".webm", ".avi", ".y4m")
# Videos are kept in memory, so only their start is read, and large ones shrink to Vimeo90K's size.
MAX_FRAMES = 65
MAX_SHORT_SIDE = 256

STEPS = 800
BATCH_SIZE = 4
CROP = 224  # in a much smaller crop, most of the motion would leave the picture


class Refiner(torchfruc.PyramidFRUC):
    """`quality` plus a learned residual, which starts at zero.

    The residual is a weighted sum of a few corrections, such as "more of the later warped frame" or
    "a little blur", and the network predicts their weights for each pixel. With little data, that
    is easier to learn than colours. Being a subclass of a method, the model works wherever a
    `method` is asked for, and in a clip it gets the motion that the neighbouring frames refine.
    """

    needs_rgb = True  # `convert` would otherwise pass a video's Y and UV planes
    CORRECTIONS = 5

    def __init__(self, width: int = 24) -> None:
        super().__init__("quality")
        inputs = 3 * self.CORRECTIONS + 2  # the corrections in RGB, the mask and the speed
        last = nn.Conv2d(width, self.CORRECTIONS, 3, padding=1)
        for parameter in last.parameters():
            nn.init.zeros_(parameter)
        self.network = nn.Sequential(
            nn.Conv2d(inputs, width, 3, stride=2, padding=1),
            nn.ReLU(),
            nn.Conv2d(width, width, 3, padding=2, dilation=2),
            nn.ReLU(),
            nn.Conv2d(width, width, 3, padding=4, dilation=4),
            nn.ReLU(),
            last,
        )

    def forward(  # type: ignore[override]
        self, frame0: Tensor, frame1: Tensor, t: Tensor | float = 0.5, *, motion: Any = None
    ) -> Tensor:
        """Make the frames at time t from (N, 3, H, W) frames, either uint8 or floats in [0, 1]."""
        dtype = frame0.dtype
        frame0 = v2.functional.to_dtype_image(frame0, torch.float32, scale=True)
        frame1 = v2.functional.to_dtype_image(frame1, torch.float32, scale=True)
        parts = self.decompose(frame0, frame1, t, motion=motion)

        corrections = [
            parts.warped1 - parts.warped0,
            frame0 - parts.frame,
            frame1 - parts.frame,
            box_blur(parts.frame, 3) - parts.frame,
            box_blur(parts.frame, 7) - parts.frame,
        ]
        # How large a correction is says more than its sign. The logarithm brings out small ones.
        sizes = torch.log1p(64 * torch.cat(corrections, dim=1).abs())
        speed = torch.log1p((parts.flow[:, 2:] - parts.flow[:, :2]).abs().sum(1, keepdim=True))
        features = torch.cat([sizes, parts.mask - 0.5, speed], dim=1)
        weights = 0.1 * self.network(features)  # small, so that the first steps do no harm
        weights = F.interpolate(weights, size=frame0.shape[-2:], mode="bilinear")

        frame = parts.frame
        for weight, correction in zip(weights.split(1, dim=1), corrections, strict=True):
            frame = frame + weight * correction
        if dtype.is_floating_point:
            return frame.to(dtype)
        return (frame.clamp(0, 1) * torch.iinfo(dtype).max).round().to(dtype)


def box_blur(frames: Tensor, size: int) -> Tensor:
    """Replace each pixel of (N, C, H, W) frames by the mean of the square around it."""
    channels = frames.shape[1]
    kernel = frames.new_full((channels, 1, size, size), 1 / size**2)
    return F.conv2d(F.pad(frames, [size // 2] * 4, mode="replicate"), kernel, groups=channels)


def read_video(path: Path, max_frames: int = MAX_FRAMES) -> Tensor:
    """Read the start of a video as uint8 RGB shaped (T, 3, H, W)."""
    frames = VideoClipDataset(path, 1)  # each sample is one of the file's own frames
    size = MAX_SHORT_SIDE if min(frames[0].shape[-2:]) > MAX_SHORT_SIDE else None
    clips = VideoClipDataset(path, min(len(frames), max_frames), size=size, dtype=torch.uint8)
    return clips[0].as_subclass(Tensor)


def load(source: Path) -> Data:
    """Load the videos in a folder, or else the triplets of a folder or a list."""
    files = sorted(source.glob("[!.]*"))
    videos = [path for path in files if path.suffix.lower() in VIDEO_SUFFIXES]
    if videos:
        return {path.name: read_video(path) for path in videos}
    return TripletDataset(source)


def hold_out(data: Data) -> tuple[Data, Data]:
    """Split data into a part to train on, and every fourth scene to test on.

    Whole scenes are held out, since a score on neighbours of the training frames would flatter.
    """
    if isinstance(data, dict):
        scenes = list(data)
    else:
        assert isinstance(data, TripletDataset)
        # Triplets in one folder, such as 00001/0001 and 00001/0002, come from one video.
        names = [PurePosixPath(triplet.name) for triplet in data.triplets]
        folders = [str(name.parent) for name in names]
        scenes = folders if len(set(folders)) > 1 else [str(name) for name in names]

    distinct_scenes = sorted(set(scenes))
    if len(distinct_scenes) < 2:
        raise ValueError("One scene cannot be split. Give more, or name other data with --test.")
    unseen = set(distinct_scenes[::4])
    if isinstance(data, dict):
        training = {name: clip for name, clip in data.items() if name not in unseen}
        return training, {name: clip for name, clip in data.items() if name in unseen}
    training_indices = [index for index, scene in enumerate(scenes) if scene not in unseen]
    test_indices = [index for index, scene in enumerate(scenes) if scene in unseen]
    return Subset(data, training_indices), Subset(data, test_indices)


def make_loader(data: Data, steps: int = STEPS, crop: int = CROP) -> DataLoader[Any]:
    """Return `steps` batches of (frame0, truth, frame1), randomly cropped, flipped, reversed."""
    triplets: Any = data
    if isinstance(data, dict):
        triplets = ConcatDataset(TensorDataset(x[:-2], x[1:-1], x[2:]) for x in data.values())
    transform = v2.Compose(
        [
            v2.RandomCrop(crop, pad_if_needed=True),
            v2.RandomHorizontalFlip(),
            v2.RandomVerticalFlip(),
            v2.ToDtype(torch.float32, scale=True),
        ]
    )

    def augment(triplet: tuple[Tensor, ...]) -> list[Tensor]:
        frames = transform(torch.stack(triplet))  # as one tensor, so that all three change alike
        return list(frames.flip(0) if torch.rand(()) < 0.5 else frames)

    sampler = RandomSampler(triplets, num_samples=steps * BATCH_SIZE)
    return DataLoader(TransformedDataset(triplets, augment), BATCH_SIZE, sampler=sampler)


def train(loader: DataLoader[Any], device: str = "cpu") -> Refiner:
    """Train a new `Refiner` for one pass over the loader."""
    model = Refiner().to(device)
    optimizer = torch.optim.Adam(model.parameters(), lr=2e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, len(loader))
    for step, batch in enumerate(loader, start=1):
        frame0, truth, frame1 = (frames.to(device) for frames in batch)
        squared_errors = (model(frame0, frame1) - truth).square().mean(dim=(1, 2, 3))
        # This is the negative PSNR. The constant keeps still scenes from dominating it.
        loss = 10 * torch.log10(squared_errors + 1e-5).mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        if step % 100 == 0:
            print(f"step {step} of {len(loader)}: {-loss.item():.2f} dB on the batch", flush=True)
    return model


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", nargs="?", type=Path, help="by default, clips are generated")
    parser.add_argument("--test", type=Path, help="data to score on, instead of a part of the rest")
    parser.add_argument("--steps", type=int, help=f"default: {STEPS}, or 60 on generated clips")
    parser.add_argument("--save", type=Path, help="a file for the trained weights")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    args = parser.parse_args()
    torch.manual_seed(0)

    data: Data
    if args.data is None:
        data = {f"scene {seed}": moving_scene(9, 64, 96, seed=seed, speed=3) for seed in range(8)}
        steps = args.steps or 60
        crop = 48
    else:
        data = load(args.data)
        steps = args.steps or STEPS
        crop = CROP
    training_data, test_data = (data, load(args.test)) if args.test else hold_out(data)

    model = train(make_loader(training_data, steps, crop), args.device)
    if args.save:
        torch.save(model.state_dict(), args.save)
    methods: dict[str, str | nn.Module] = {"quality": "quality", "refined": model}
    sources = test_data if isinstance(test_data, dict) else {"unseen": test_data}
    print(torchfruc.evaluate(sources, methods, device=args.device))


if __name__ == "__main__":
    main()
