"""Train a small network to correct the classical frame, and score both on held-out frames.

python examples/train_residual.py
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

import torchfruc
from torchfruc.evaluation.synthetic import moving_scene

STEPS, BATCH = 100, 4


class Refined(nn.Module):
    """A classical method plus a learned residual, which starts at zero."""

    def __init__(self, method: str, width: int = 16) -> None:
        super().__init__()
        self.classical = torchfruc.get_method(method)  # adds no parameters
        last = nn.Conv2d(width, 3, 3, padding=1, bias=False)
        nn.init.zeros_(last.weight)
        self.residual = nn.Sequential(
            nn.Conv2d(6, width, 3, padding=1, bias=False), nn.GELU(), last
        )

    def forward(self, frame0: Tensor, frame1: Tensor, t: Tensor | float = 0.5) -> Tensor:
        middle = self.classical(frame0, frame1, t)
        return middle + self.residual(torch.cat([frame0 - middle, frame1 - middle], dim=1))


def triplets(seeds: range, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Earlier, middle and later frames in [0, 1], from one scene for each seed."""
    clips = torch.stack([moving_scene(16, 64, 96, seed=seed) for seed in seeds]).to(device) / 255
    return clips[:, :-4].flatten(0, 1), clips[:, 2:-2].flatten(0, 1), clips[:, 4:].flatten(0, 1)


def psnr(frames: Tensor, truth: Tensor) -> float:
    return -10 * F.mse_loss(frames.clamp(0, 1), truth).log10().item()


def main() -> None:
    torch.manual_seed(0)
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    model = Refined("paper").to(device)
    optimizer = torch.optim.Adam(model.parameters(), lr=5e-3)

    earlier, truth, later = triplets(range(4), device)
    for batch in torch.randint(len(truth), (STEPS, BATCH)):
        loss = F.mse_loss(model(earlier[batch], later[batch]), truth[batch])
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

    earlier, truth, later = triplets(range(4, 6), device)
    with torch.inference_mode():
        print(f"classical: {psnr(model.classical(earlier, later), truth):.2f} dB")
        print(f"refined:   {psnr(model(earlier, later), truth):.2f} dB")

        # As a method, the network takes whole clips in any dtype, with scene cuts handled.
        clip = moving_scene(17, 64, 96, seed=6).to(device)
        restored = torchfruc.upconvert(clip[::4], 2, method=torchfruc.NetworkMethod(model.eval()))
        print(f"uint8:     {psnr(restored[1::2] / 255, clip[2::4] / 255):.2f} dB, on another scene")


if __name__ == "__main__":
    main()
