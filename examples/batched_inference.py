"""Interpolate batches of pairs, clips in any layout and at any times, and a stream of any length.

python examples/batched_inference.py
"""

from fractions import Fraction

import torch

import torchfruc
from torchfruc.evaluation.synthetic import moving_scene


@torch.inference_mode()
def main() -> None:
    device = "cuda" if torch.cuda.is_available() else "cpu"
    clips = torch.stack([moving_scene(9, 72, 128, seed=seed) for seed in range(3)]).to(device)

    # Any leading dimensions are a batch: here 3 x 8 pairs, each with a time of its own.
    t = torch.rand(3, 8)
    frames = torchfruc.interpolate(clips[:, :-1], clips[:, 1:], t)
    print("pairs:", tuple(frames.shape))

    # A smaller memory budget means smaller chunks, and the same frames.
    whole = torchfruc.upconvert(clips, 2.5)
    chunked = torchfruc.upconvert(clips, 2.5, max_memory=2 << 20)
    print("clips:", tuple(whole.shape), "same in chunks:", whole.equal(chunked))

    # Channels-last NumPy, as decoders give it, comes back the same way. Only these times are made.
    decoded = clips[0].movedim(1, -1).cpu().numpy()
    chosen = torchfruc.resample(decoded, [0.4, 6, 3.25], layout="THWC")
    print("chosen times:", type(chosen).__name__, chosen.shape)

    # A stream holds only a few frames at a time. Feed it from a decoder or a camera.
    streamed = torch.stack(list(torchfruc.upconvert_stream(iter(clips[0]), 2.5)))
    print("stream:", tuple(streamed.shape), "same as the clip:", streamed.equal(whole[0]))

    # With timestamps, it can hold a constant rate even if the source does not.
    timed = ((clips[0, k], Fraction(k, 24)) for k in (0, 1, 2, 4, 5, 8))
    times = [seconds for _, seconds in torchfruc.upconvert_stream(timed, fps=60)]
    print("at 60 fps:", len(times), "frames, the last at", times[-1], "s")


if __name__ == "__main__":
    main()
