"""Feed a DataLoader with clips at random speeds, their masks kept in step.

python examples/augment_dataset.py
"""

from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset
from torchvision import tv_tensors
from torchvision.transforms import v2

from torchfruc.datasets import TransformedDataset
from torchfruc.evaluation.synthetic import moving_scene
from torchfruc.transforms import RandomSpeed


class Scenes(Dataset[dict[str, Any]]):
    """Stands for your own dataset: clips of unequal length, with a mask for each frame."""

    def __len__(self) -> int:
        return 8

    def __getitem__(self, index: int) -> dict[str, Any]:
        clip = moving_scene(12 + index, 72, 96, seed=index)
        sky = clip[:, 2] > clip[:, 0]
        return {"video": tv_tensors.Video(clip), "mask": tv_tensors.Mask(sky), "label": index}


def main() -> None:
    augment = v2.Compose(
        [
            v2.RandomCrop(64),  # first, so that fewer pixels are interpolated
            RandomSpeed(8, speed=(0.5, 2), method="fast"),
            v2.RandomHorizontalFlip(),
            v2.ToDtype({tv_tensors.Video: torch.float32, "others": None}, scale=True),
        ]
    )
    loader = DataLoader(TransformedDataset(Scenes(), augment), batch_size=4, num_workers=2)
    for batch in loader:
        video, mask = tuple(batch["video"].shape), tuple(batch["mask"].shape)
        print("video:", video, "mask:", mask, "labels:", batch["label"].tolist())


if __name__ == "__main__":
    main()
