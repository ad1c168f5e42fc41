"""Speed and accuracy beside minterpolate, MVTools, MVUtensils and OpenCV's DIS flow.

    python benchmarks/compare.py --clips DIR --peers-python PY

The results replace the marked blocks of docs/benchmarks.md. MVTools and MVUtensils run under PY,
which needs numpy, vapoursynth, vapoursynth-mvtools and vapoursynth-mvutensils. DIS needs
opencv-python-headless. A peer that is missing is named and left out.
"""

import argparse
import itertools
import shutil
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from contenders import COMMAND, PEERS, Contender, Footage, ours, peers
from reporting import PAGE, best_of, machine, table, write_block

from torchfruc.evaluation import Evaluation, evaluate
from torchfruc.evaluation.pictures.charts import COLOURS, new_figure, to_image
from torchfruc.evaluation.protocol import score_frames
from torchfruc.evaluation.results import ClipScores

METHODS = ("paper", "fast", "quality")
SECTIONS = ("speed", "accuracy", "phases", "triplets")
TIMED = {  # the clip for each size, and how many frames are made from it
    "CIF": ("paper/foreman_cif.mp4", 30),
    "720p": ("extra/cactus_720p.264", 16),
    "1080p": ("extra/street_1080p.264", 8),
}
SOCCER = "extra/soccer_4cif_60fps.mp4"
RATIOS = (
    ("paper", "minterpolate"),
    ("paper", COMMAND),
    ("paper", "MVTools"),
    ("fast", "MVTools"),
    ("fast", "MVUtensils"),
    ("quality", "MVTools"),
    ("quality", "MVUtensils"),
)


class Case(NamedTuple):
    """The conditions of one timing."""

    size: str
    colour: bool
    threads: int

    def __str__(self) -> str:
        threads = f"{self.threads} thread{'s' * (self.threads > 1)}"
        return f"{self.size} {'colour' if self.colour else 'grey'}, {threads}"


Timings = dict[Case, dict[str, float]]  # seconds for each new frame, by contender


@dataclass(frozen=True)
class Comparison:
    """One run. Each section measures, and writes its blocks to the page."""

    clips: Path
    page: Path
    ours: list[Contender]
    peers: list[Contender]

    def speed(self, sizes: list[str], threads: list[int], rounds: int) -> Timings:
        """Time everyone at 2x on the same frames."""
        everyone, timings = self.ours + self.peers, {}
        for size, colour in itertools.product(sizes, (False, True)):
            path, pairs = TIMED[size]
            footage = Footage.read(self.clips / path, range(1, 2 * pairs + 2, 2), colour=colour)
            warm_up = Footage.read(self.clips / TIMED["CIF"][0], range(4), colour=colour)
            say(f"timing {size} {'colour' if colour else 'grey'}")
            for contender in everyone:
                contender.run(warm_up, 2, max(threads))
            trials = {(n, c.name): partial(_time, c, footage, n) for n in threads for c in everyone}
            best = best_of(rounds, trials)
            for n in threads:
                timings[Case(size, colour, n)] = {c.name: best[n, c.name] for c in everyone}

        names = [contender.name for contender in everyone]
        rows = [[case, *(f"{1000 * row[n]:.2f}" for n in names)] for case, row in timings.items()]
        sources = ", ".join(f"{TIMED[size][1]} of `{Path(TIMED[size][0]).name}`" for size in sizes)
        method = (
            f"New frames: {sources}. "
            f"The best of {rounds} interleaved turns at 2x, on 8-bit frames in memory with scene "
            "cuts off; decoding and start-up are left out for everyone. Colour is 4:2:0 for the "
            "peers and full RGB, twice the samples, for torchfruc. minterpolate has no threads. "
            "In HD, DIS is timed on the first frames only."
        )
        times = table(["ms for each new frame", *map(_label, names)], rows)
        self._write("speed", times, method, self._setting(everyone))

        if ratios := [(method, peer) for method, peer in RATIOS if peer in names]:
            headings = ["times as fast", *(f"`{method}` / {peer}" for method, peer in ratios)]
            rows = [
                [case, *(f"{row[peer] / row[method]:.2f}" for method, peer in ratios)]
                for case, row in timings.items()
            ]
            self._write("speed-ratios", table(headings, rows), "Below 1, the peer is faster.")
        return timings

    def accuracy(self) -> Evaluation:
        """Score everyone on the paper's sequences under its protocol."""
        paths = sorted((self.clips / "paper").glob("*.mp4"))
        result = evaluate(paths, ["blend", "unilateral", "bilateral", *METHODS], on_clip=say)
        alone = evaluate(paths, "quality", pairs_only=True)
        for clip, other in zip(result.clips, alone.clips, strict=True):
            clip.scores["quality from two frames"] = other.scores["quality"]
        _add_peers(result, paths, [peer for peer in self.peers if peer.name != COMMAND])

        names = list(result.clips[0].scores)
        groups: list[tuple[str, ClipScores | Evaluation]] = [(c.name, c) for c in result.clips]
        groups.append(("**mean**", result))
        for metric, heading, digits in (("psnr", "luma PSNR (dB)", 2), ("ssim", "luma SSIM", 4)):
            rows = [
                [title, *_best_in_bold([getattr(of.mean(n), metric) for n in names], digits)]
                for title, of in groups
            ]
            scores = table([heading, *map(_label, names)], rows)
            self._write(metric, scores, self._setting(self.peers))
        return result

    def phases(self) -> None:
        """Score each phase at 4x on footage shot at 60 fps."""
        paths = [self.clips / SOCCER]
        result = evaluate(paths, ["fast", "quality"], factor=4, on_clip=say)
        _add_peers(result, paths, [peer for peer in self.peers if peer.name == "minterpolate"])
        rows = [
            [_label(name), *(f"{result.mean(name, phase=k).psnr:.2f}" for k in (1, 2, 3))]
            for name in result.clips[0].scores
        ]
        self._write(
            "phases", table(["luma PSNR (dB) at 4x", "t = 1/4", "t = 1/2", "t = 3/4"], rows)
        )

    def triplets(self) -> None:
        """Score our methods on RGB triplets with large motion."""
        result = evaluate(self.clips / "triplets", ["blend", *METHODS], on_clip=say)
        rows = [
            [_label(name), *"{:.2f} {:.4f} {:.2f}".format(*result.mean(name)).split()]
            for name in result.methods
        ]
        title = f"{len(result.clips[0].frames)} triplets"
        self._write(
            "triplets", table([title, "RGB PSNR (dB)", "SSIM", "mean absolute error"], rows)
        )

    def plot(self, timings: Timings, result: Evaluation) -> None:
        """Draw mean PSNR against the speed of the first size, in grey on the most threads."""
        size = next(iter(timings)).size
        case = max(case for case in timings if case.size == size and not case.colour)
        points = {
            name: (1 / seconds, result.mean(name).psnr)
            for name, seconds in timings[case].items()
            if name in result.clips[0].scores
        }
        figure = new_figure(720, 420)
        axes = figure.add_subplot(xscale="log", xlabel=f"new frames a second ({case})")
        axes.set(ylabel=f"mean luma PSNR on {len(result.clips)} sequences (dB)")
        for name, point in points.items():
            axes.plot(*point, "o", color=COLOURS[name in PEERS])
            axes.annotate(name, point, (7, -3), textcoords="offset points")
        picture = "images/psnr-against-speed.png"
        (self.page.parent / picture).parent.mkdir(parents=True, exist_ok=True)
        to_image(figure).save(self.page.parent / picture, optimize=True)
        self._write("plot", f"![Mean PSNR against speed, for each method and peer]({picture})")

    def missing(self) -> str:
        """A sentence that names the peers that were not found, if any."""
        names = [name for name in PEERS if all(peer.name != name for peer in self.peers)]
        return f"Not installed, so left out: {', '.join(names)}." if names else ""

    def _setting(self, contenders: list[Contender]) -> str:
        versions = dict.fromkeys(c.version for c in contenders if c.version)
        return f"{machine(*versions)} {self.missing()}".strip()

    def _write(self, name: str, *paragraphs: str) -> None:
        write_block(name, "\n\n".join(paragraphs), self.page)


def say(line: str) -> None:
    """Report progress."""
    print(line, file=sys.stderr, flush=True)


def _time(contender: Contender, footage: Footage, threads: int) -> float:
    most = max(contender.most_pixels // footage.planes[0][0].size, 1)
    pairs = min(len(footage.clip) - 1, most)
    return contender.run(footage[: pairs + 1], 2, threads).seconds / pairs


def _add_peers(result: Evaluation, paths: list[Path], contenders: list[Contender]) -> None:
    """Score peers on exactly the frames that our methods were scored on."""
    for clip, path in zip(result.clips, paths, strict=True):
        say(f"{clip.name}: peers")
        numbers = [int(number) for number in clip.frames]
        first = numbers[0] - 1
        truth, dropped = (
            Footage.read(path, range(first, numbers[-1] + 2)),
            [n - first for n in numbers],
        )
        for peer in contenders:
            run = peer.run(truth[:: clip.factor], clip.factor, torch.get_num_threads())
            clip.scores[peer.name] = score_frames(run.clip[dropped], truth.clip[dropped])


def _label(name: str) -> str:
    method, space, rest = name.partition(" ")
    return name if name in PEERS else f"`{method}`{space}{rest}"


def _best_in_bold(values: list[float], digits: int) -> list[str]:
    cells = [f"{value:.{digits}f}" for value in values]
    return [f"**{cell}**" if cell == f"{max(values):.{digits}f}" else cell for cell in cells]


def main() -> None:
    """Run the sections that were asked for."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--clips", type=Path, required=True, metavar="DIR", help="has paper/, extra/ and triplets/")
    add("--peers-python", default=sys.executable, metavar="PY", help="a Python with VapourSynth")
    add(
        "--only", nargs="+", choices=SECTIONS, default=SECTIONS, help="the plot needs the first two"
    )
    add("--sizes", nargs="+", choices=TIMED, default=list(TIMED))
    add("--threads", nargs="+", type=int, default=[1, 2], metavar="N", help="default: 1 2")
    add("--rounds", type=int, default=5, metavar="N", help="runs to take the best of (default: 5)")
    add(
        "--page", type=Path, default=PAGE, help="the Markdown file to write (default: the manual's)"
    )
    args = parser.parse_args()
    needs = {
        "speed": [TIMED[size][0] for size in ("CIF", *args.sizes)],
        "accuracy": ["paper"],
        "phases": [SOCCER],
        "triplets": ["triplets"],
    }
    for name in (name for section in args.only for name in needs[section]):
        if not (args.clips / name).exists():
            parser.error(f"{args.clips} has no {name}")
    if min(args.rounds, *args.threads) < 1:
        parser.error("--rounds and --threads must be 1 or more")
    if not shutil.which(args.peers_python):
        parser.error(f"--peers-python: {args.peers_python} is not a program")

    with peers(args.peers_python) as found:
        comparison = Comparison(args.clips, args.page, ours(METHODS), found)
        if comparison.missing():
            say(comparison.missing())
        result = comparison.accuracy() if "accuracy" in args.only else None
        if "phases" in args.only:
            comparison.phases()
        if "triplets" in args.only:
            comparison.triplets()
        if "speed" in args.only:
            timings = comparison.speed(args.sizes, args.threads, args.rounds)
            if result:
                comparison.plot(timings, result)


if __name__ == "__main__":
    main()
