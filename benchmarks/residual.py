"""What the network of examples/train_residual.py gains over `quality` on footage it has not seen.

python benchmarks/residual.py --clips DIR
"""

import argparse
import sys
from pathlib import Path

import torch
from reporting import table, write_block

from torchfruc.evaluation import Evaluation, evaluate

sys.path.append(str(Path(__file__).resolve().parents[1] / "examples"))
import train_residual as example

PAPER_FRAMES = 17  # as many as the varied clips have


def summarise(name: str, result: Evaluation) -> list[str]:
    """Return a row of the table: both means, the gain, and how many frames it reaches."""
    before = result.mean("quality").psnr
    after = result.mean("refined").psnr
    gains = [
        refined.psnr - plain.psnr
        for clip in result.clips
        for plain, refined in zip(clip.scores["quality"], clip.scores["refined"], strict=True)
    ]
    better = f"{sum(gain > 0 for gain in gains)} of {len(gains)}"
    means = [f"{before:.2f}", f"{after:.2f}", f"{after - before:+.2f}"]
    return [name, *means, better, f"{min(gains):+.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--clips", type=Path, required=True, metavar="DIR", help="has varied/, paper/, triplets/")
    add("--steps", type=int, default=example.STEPS, help="default: %(default)s")
    add("--count", type=int, help="how many videos to take from each folder (default: all)")
    args = parser.parse_args()

    def read_videos(folder: str, max_frames: int) -> dict[str, torch.Tensor]:
        paths = sorted((args.clips / folder).glob("*.mp4"))[: args.count]
        return {path.name: example.read_video(path, max_frames) for path in paths}

    # These are the steps of `train_residual.py CLIPS/varied`, with its seed.
    torch.manual_seed(0)
    training, held_out = example.hold_out(read_videos("varied", example.MAX_FRAMES))
    model = example.train(example.make_loader(training, args.steps))

    sequences = read_videos("paper", PAPER_FRAMES)
    unseen = {
        f"{len(held_out)} varied clips, held out": held_out,
        f"the start of the paper's {len(sequences)} sequences": sequences,
        "triplets with large motion": args.clips / "triplets",
    }
    methods = {"quality": "quality", "refined": model}
    rows = [summarise(name, evaluate(data, methods)) for name, data in unseen.items()]

    headings = ["RGB PSNR (dB)", "`quality`", "refined", "gain", "frames better", "worst frame"]
    weights = sum(parameter.numel() for parameter in model.parameters())
    method = (
        f"A network of {weights:,} weights, trained once for {args.steps} steps of "
        f"{example.BATCH_SIZE} crops on the other {len(training)} varied clips. Videos are shrunk "
        f"to {example.MAX_SHORT_SIDE} pixels on their shorter side."
    )
    write_block("residual", f"{table(headings, rows)}\n\n{method}")


if __name__ == "__main__":
    main()
