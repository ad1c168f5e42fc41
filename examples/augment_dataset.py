"""Feed a DataLoader with clips at random speeds, their masks and timestamps kept in step.

python examples/augment_dataset.py
"""

from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset
from torchvision import tv_tensors
from torchvision.transforms import v2

from torchfruc.datasets import TransformedDataset
from torchfruc.evaluation.synthetic import moving_scene
from torchfruc.transforms import PerFrame, RandomSpeed


class Scenes(Dataset[dict[str, Any]]):
    """Stands for your own dataset: clips of unequal length, with a mask and a time a frame."""

    def __len__(self) -> int:
        return 8

    def __getitem__(self, index: int) -> dict[str, Any]:
        clip = moving_scene(12 + index, 72, 96, seed=index)
        sky = clip[:, 2] > clip[:, 0]
        return {
            "video": tv_tensors.Video(clip),
            "mask": tv_tensors.Mask(sky),
            "seconds": PerFrame(torch.arange(len(clip)) / 25),
            "label": index,
        }


def main() -> None:
    augment = v2.Compose(
        [
            v2.RandomCrop(64),  # first, so that fewer pixels are interpolated
            RandomSpeed(8, speed=(0.5, 2), annotations="interpolate"),
            v2.RandomHorizontalFlip(),
            v2.ToDtype({tv_tensors.Video: torch.float32, "others": None}, scale=True),
        ]
    )
    loader = DataLoader(TransformedDataset(Scenes(), augment), batch_size=4, num_workers=2)
    for batch in loader:
        shapes = (f"{key}: {tuple(batch[key].shape)}" for key in ("video", "mask", "seconds"))
        print(*shapes, "labels:", batch["label"].tolist())


if __name__ == "__main__":
    main()
