"""Speed and accuracy beside minterpolate, MVTools, MVUtensils and OpenCV's DIS flow.

    python benchmarks/compare.py --clips DIR --peers-python PY

The results replace the marked blocks of the manual. MVTools and MVUtensils run under PY,
which needs numpy, vapoursynth, vapoursynth-mvtools and vapoursynth-mvutensils. DIS needs
opencv-python-headless. A peer that is missing is named and left out.

For a quick look at the speed, even on a busy machine:

    python benchmarks/compare.py --clips DIR --peers-python PY --only speed --sizes CIF \\
        --methods fast quality --peers MVTools MVUtensils --cpu-time --page speed.md
"""

import argparse
import itertools
import shutil
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import contenders
import torch
from contenders import COMMAND, PEERS, Contender, Footage, Run, label, ours, peers
from reporting import best_in_bold, best_of, machine, page_of, read_table, say, table, write_block

from torchfruc.evaluation import Evaluation, evaluate
from torchfruc.evaluation.pictures.charts import COLOURS, new_figure, to_image
from torchfruc.evaluation.protocol import score_frames

METHODS = ("paper", "fast", "quality")
SECTIONS = ("speed", "accuracy", "phases", "triplets")
TIMED = {  # the clip for each size, and how many frames are made from it
    "CIF": ("paper/foreman_cif.mp4", 30),
    "720p": ("extra/cactus_720p.264", 16),
    "1080p": ("extra/street_1080p.264", 8),
}
PSNR = "luma PSNR (dB)"
SOCCER = "extra/soccer_4cif_60fps.mp4"
RATIOS = (
    ("paper", "minterpolate"),
    ("paper", COMMAND),
    ("fast", "MVTools"),
    ("fast", "MVUtensils"),
    ("quality", "MVTools"),
    ("quality", "MVUtensils"),
)


GREY, PLANES, RGB = "grey", "4:2:0", "RGB"


class Case(NamedTuple):
    """The conditions of one timing."""

    size: str
    kind: str
    threads: int

    def __str__(self) -> str:
        return f"{self.size} {self.kind}, {self.threads} thread{'s' * (self.threads > 1)}"


@dataclass(frozen=True)
class Comparison:
    """One run. Each section measures, and writes its blocks to the page."""

    clips: Path
    page: Path | None
    ours: list[Contender]
    peers: list[Contender]
    wanted: list[str]  # of the peers

    def speed(self, sizes: list[str], threads: list[int], rounds: int) -> dict[str, float]:
        """Time everyone at 2x on the same frames. Gives the first case's seconds for a frame."""
        everyone = self.ours + self.peers
        timings: dict[Case, dict[str, float]] = {}
        for size, kinds in itertools.product(sizes, ([GREY], [PLANES, RGB])):
            say(f"timing {size} {' and '.join(kinds)}")
            (path, pairs), colour = TIMED[size], kinds != [GREY]
            footage = Footage.read(self.clips / path, range(1, 2 * pairs + 2, 2), colour=colour)
            warm_up = Footage.read(self.clips / TIMED["CIF"][0], range(3), colour=colour)
            runs = {
                (kind, c): c.rgb if kind == RGB and c.rgb else c.run
                for kind in kinds
                for c in everyone
            }
            trials = {
                (run, n): partial(_time, run, c.most_pixels, footage, n)
                for n in threads
                for (_, c), run in runs.items()
            }
            for run, n in trials:
                run(warm_up, 2, n)
            best = best_of(rounds, trials)
            for kind, n in itertools.product(kinds, threads):
                timings[Case(size, kind, n)] = {c.name: best[runs[kind, c], n] for c in everyone}

        names = [contender.name for contender in everyone]
        rows = [[case, *(f"{1000 * row[n]:.2f}" for n in names)] for case, row in timings.items()]
        sources = ", ".join(f"{TIMED[size][1]} of `{Path(TIMED[size][0]).name}`" for size in sizes)
        method = (
            f"New frames: {sources}; in HD, fewer for minterpolate and DIS. The best of up to "
            f"{rounds} interleaved turns at 2x, on 8-bit frames in memory with scene cuts off. "
            "Decoding and start-up are left out for everyone. minterpolate has no threads."
        )
        if contenders.clock == "process_time":
            method += " These are times of the processor, not of the clock."
        times = table(["ms for each new frame", *map(label, names)], rows)
        self._write("speed", times, method)
        self._write("machine", self._setting(everyone))

        if ratios := [(method, peer) for method, peer in RATIOS if {method, peer} <= {*names}]:
            headings = ["times as fast", *(f"`{method}` / {peer}" for method, peer in ratios)]
            rows = [
                [case, *(f"{row[peer] / row[method]:.2f}" for method, peer in ratios)]
                for case, row in timings.items()
            ]
            note = (
                "Below 1, the peer is faster. In the 4:2:0 rows everyone has the same planes. In "
                "the RGB rows the peers still have those, and torchfruc has twice the samples."
            )
            self._write("speed-ratios", table(headings, rows), note)
        return timings[Case(sizes[0], GREY, max(threads))]

    def accuracy(self, sequences: int | None) -> None:
        """Score everyone on the paper's sequences under its protocol."""
        paths = sorted((self.clips / "paper").glob("*.mp4"))[:sequences]
        result = evaluate(paths, ["blend", "unilateral", "bilateral", *METHODS], on_clip=say)
        alone = evaluate(paths, ["fast", "quality"], pairs_only=True)
        for clip, other in zip(result.clips, alone.clips, strict=True):
            clip.scores.update({f"{n} from two frames": s for n, s in other.scores.items()})
        _add_peers(result, paths, [peer for peer in self.peers if peer.name != COMMAND])

        names = list(result.clips[0].scores)
        shown = [name for name in names if name != "blend" and " from " not in name]
        rows = [
            [clip.name, *best_in_bold([clip.mean(name).psnr for name in shown], 2)]
            for clip in result.clips
        ]
        self._write("psnr", table([PSNR, *map(label, shown)], rows))

        def beaten(name: str) -> int:
            rivals = [rival for rival in names if rival in PEERS and rival != name]
            return sum(
                any(clip.mean(rival).psnr > clip.mean(name).psnr for rival in rivals)
                for clip in result.clips
            )

        rows = [
            [label(name), f"{mean.psnr:.2f}", f"{mean.ssim:.4f}", beaten(name)]
            for name, mean in ((name, result.mean(name)) for name in names)
        ]
        headings = [f"{len(paths)} sequences", PSNR, "SSIM", "sequences where a peer is ahead"]
        self._write("accuracy", table(headings, rows))

    def phases(self) -> None:
        """Score each phase at 4x on footage shot at 60 fps."""
        paths = [self.clips / SOCCER]
        result = evaluate(paths, ["fast", "quality"], factor=4, on_clip=say)
        _add_peers(result, paths, [peer for peer in self.peers if peer.name == "minterpolate"])
        rows = [
            [label(name), *(f"{result.mean(name, phase=k).psnr:.2f}" for k in (1, 2, 3))]
            for name in result.clips[0].scores
        ]
        self._write(
            "phases", table(["luma PSNR (dB) at 4x", "t = 1/4", "t = 1/2", "t = 3/4"], rows)
        )

    def triplets(self) -> None:
        """Score our methods on RGB triplets with large motion."""
        result = evaluate(self.clips / "triplets", ["blend", *METHODS], on_clip=say)
        rows = [
            [label(name), *"{:.2f} {:.4f} {:.2f}".format(*result.mean(name)).split()]
            for name in result.methods
        ]
        title = f"{len(result.clips[0].frames)} triplets"
        self._write(
            "triplets", table([title, "RGB PSNR (dB)", "SSIM", "mean absolute error"], rows)
        )

    def plot(self, seconds: dict[str, float], size: str) -> None:
        """Draw the mean PSNR that the manual gives against these times for a grey frame."""
        scores = read_table("accuracy", self.page)
        points = {n: (1 / seconds[n], float(scores[n][PSNR])) for n in seconds if n in scores}
        if not points:
            return
        figure = new_figure(720, 400)
        axes = figure.add_subplot(xscale="log", xlabel=f"new grey {size} frames a second")
        axes.set(ylabel=f"mean {PSNR}")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.margins(0.15)
        axes.grid(alpha=0.3)
        for name, point in points.items():
            colour = COLOURS[name in PEERS]
            axes.plot(*point, "o", color=colour)
            axes.annotate(name, point, (7, -3), textcoords="offset points", color=colour)
        picture = "images/psnr-against-speed.png"
        path = (self.page or page_of("plot")).parent / picture
        path.parent.mkdir(parents=True, exist_ok=True)
        to_image(figure).save(path, optimize=True)
        self._write("plot", f"![Mean PSNR against speed, for each method and peer]({picture})")

    def missing(self) -> str:
        """A sentence that names the peers that were not found, if any."""
        names = [name for name in self.wanted if all(peer.name != name for peer in self.peers)]
        return f"Not installed, so left out: {', '.join(names)}." if names else ""

    def _setting(self, some: list[Contender]) -> str:
        versions = dict.fromkeys(c.version for c in some if c.version)
        return f"{machine(*versions)} {self.missing()}".strip()

    def _write(self, name: str, *paragraphs: str) -> None:
        write_block(name, "\n\n".join(paragraphs), self.page)


def _time(run: Callable[..., Run], most_pixels: int, footage: Footage, threads: int) -> float:
    pairs = min(len(footage.clip) - 1, max(most_pixels // footage.planes[0][0].size, 1))
    return run(footage[: pairs + 1], 2, threads).seconds / pairs


def _add_peers(result: Evaluation, paths: list[Path], some: list[Contender]) -> None:
    """Score peers on exactly the frames that our methods were scored on."""
    for clip, path in zip(result.clips, paths, strict=True):
        say(f"{clip.name}: peers")
        numbers = [int(number) for number in clip.frames]
        first = numbers[0] - 1
        truth, dropped = (
            Footage.read(path, range(first, numbers[-1] + 2)),
            [n - first for n in numbers],
        )
        for peer in some:
            run = peer.run(truth[:: clip.factor], clip.factor, torch.get_num_threads())
            clip.scores[peer.name] = score_frames(run.clip[dropped], truth.clip[dropped])


def main() -> None:
    """Run the sections that were asked for."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--clips", type=Path, required=True, metavar="DIR", help="has paper/, extra/ and triplets/")
    add("--peers-python", default=sys.executable, metavar="PY", help="a Python with VapourSynth")
    add("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    add("--peers", nargs="+", choices=PEERS, default=list(PEERS))
    add("--methods", nargs="+", choices=METHODS, default=METHODS, help="those to time")
    add("--sizes", nargs="+", choices=TIMED, default=["CIF", "1080p"], help="default: CIF 1080p")
    add("--threads", nargs="+", type=int, default=[2], metavar="N", help="default: 2")
    add("--cpu-time", action="store_true", help="count one thread's own time, on a busy machine")
    add("--rounds", type=int, default=5, metavar="N", help="runs to take the best of (default: 5)")
    add("--sequences", type=int, metavar="N", help="how many to score (default: all)")
    add("--page", type=Path, help="one Markdown file to write (default: the manual's pages)")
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

    if args.cpu_time:
        contenders.clock, args.threads = "process_time", [1]

    with peers(args.peers_python, args.peers) as found:
        comparison = Comparison(args.clips, args.page, ours(args.methods), found, args.peers)
        if comparison.missing():
            say(comparison.missing())
        if "accuracy" in args.only:
            comparison.accuracy(args.sequences)
        if "phases" in args.only:
            comparison.phases()
        if "triplets" in args.only:
            comparison.triplets()
        if "speed" in args.only:
            comparison.plot(comparison.speed(args.sizes, args.threads, args.rounds), args.sizes[0])


if __name__ == "__main__":
    main()
