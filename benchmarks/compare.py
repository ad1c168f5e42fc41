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
from torchfruc.evaluation.scoring import score_frames

METHODS = ("paper", "fast", "quality")
SECTIONS = ("speed", "accuracy", "phases", "triplets")
TIMED = {  # the clip for each size, and how many frames are made from it
    "CIF": ("paper/foreman_cif.mp4", 30),
    "720p": ("extra/cactus_720p.264", 16),
    "1080p": ("extra/street_1080p.264", 8),
}
PSNR = "luma PSNR (dB)"
SOCCER = "extra/soccer_4cif_60fps.mp4"
RATIOS = (  # each method, and a peer whose time it is set against
    ("paper", "minterpolate"),
    ("paper", COMMAND),
    ("fast", "MVTools"),
    ("fast", "MVUtensils"),
    ("quality", "MVTools"),
    ("quality", "MVUtensils"),
)

# The kinds of frames that are timed.
GREY = "grey"
PLANES = "4:2:0"
RGB = "RGB"


class Case(NamedTuple):
    """The conditions of one timing."""

    size: str
    kind: str
    threads: int

    def __str__(self) -> str:
        threads = "1 thread" if self.threads == 1 else f"{self.threads} threads"
        return f"{self.size} {self.kind}, {threads}"


@dataclass(frozen=True)
class Comparison:
    """One run. Each section measures, and writes its blocks to the page."""

    clips: Path
    page: Path | None
    ours: list[Contender]
    peers: list[Contender]
    wanted: list[str]  # the peers that were asked for, whether installed or not

    def speed(self, sizes: list[str], threads: list[int], rounds: int) -> dict[str, float]:
        """Time everyone at 2x on the same frames.

        Returns:
            Each contender's seconds for a grey frame of the first size, with the most threads.
        """
        everyone = self.ours + self.peers
        timings: dict[Case, dict[str, float]] = {}
        for size in sizes:
            timings |= self._time_cases(size, [GREY], threads, rounds)
            timings |= self._time_cases(size, [PLANES, RGB], threads, rounds)

        names = [contender.name for contender in everyone]
        rows = [
            [case, *(f"{1000 * seconds[name]:.2f}" for name in names)]
            for case, seconds in timings.items()
        ]
        sources = ", ".join(f"{TIMED[size][1]} of `{Path(TIMED[size][0]).name}`" for size in sizes)
        description = (
            f"New frames: {sources}; in HD, fewer for minterpolate and DIS. The best of up to "
            f"{rounds} interleaved turns at 2x, on 8-bit frames in memory with scene cuts off. "
            "Decoding and start-up are left out for everyone. minterpolate has no threads."
        )
        if contenders.clock == "process_time":
            description += " These are times of the processor, not of the clock."
        times = table(["ms for each new frame", *map(label, names)], rows)
        self._write("speed", times, description)
        self._write("machine", self._setting(everyone))

        ratios = [(method, peer) for method, peer in RATIOS if method in names and peer in names]
        if ratios:
            headings = ["times as fast", *(f"`{method}` / {peer}" for method, peer in ratios)]
            rows = [
                [case, *(f"{seconds[peer] / seconds[method]:.2f}" for method, peer in ratios)]
                for case, seconds in timings.items()
            ]
            note = (
                "Below 1, the peer is faster. In the 4:2:0 rows everyone has the same planes. In "
                "the RGB rows the peers still have those, and torchfruc has twice the samples."
            )
            self._write("speed-ratios", table(headings, rows), note)
        return timings[Case(sizes[0], GREY, max(threads))]

    def _time_cases(
        self, size: str, kinds: list[str], threads: list[int], rounds: int
    ) -> dict[Case, dict[str, float]]:
        """Time everyone in interleaved turns, on kinds of frames that share their footage."""
        say(f"timing {size} {' and '.join(kinds)}")
        everyone = self.ours + self.peers
        path, pairs = TIMED[size]
        colour = kinds != [GREY]
        footage = Footage.read(self.clips / path, range(1, 2 * pairs + 2, 2), colour=colour)
        warm_up = Footage.read(self.clips / TIMED["CIF"][0], range(3), colour=colour)

        def run_of(contender: Contender, kind: str) -> Callable[..., Run]:
            return contender.rgb if kind == RGB and contender.rgb else contender.run

        # A peer has no run for RGB, so both of its kinds share one trial.
        trials = {}
        for count, kind, contender in itertools.product(threads, kinds, everyone):
            run = run_of(contender, kind)
            trials[run, count] = partial(_time, run, contender.most_pixels, footage, count)
        for run, count in trials:
            run(warm_up, 2, count)
        best = best_of(rounds, trials)
        return {
            Case(size, kind, count): {
                contender.name: best[run_of(contender, kind), count] for contender in everyone
            }
            for kind, count in itertools.product(kinds, threads)
        }

    def accuracy(self, sequences: int | None) -> None:
        """Score everyone on the paper's sequences under its protocol."""
        paths = sorted((self.clips / "paper").glob("*.mp4"))[:sequences]
        methods = ["blend", "unilateral", "bilateral", *METHODS]
        result = evaluate(paths, methods, protocol="paper", on_clip=say)
        alone = evaluate(paths, ["fast", "quality"], protocol="paper", pairs_only=True)
        for clip, from_pairs in zip(result.clips, alone.clips, strict=True):
            for name, scores in from_pairs.scores.items():
                clip.scores[f"{name} from two frames"] = scores
        _add_peers(result, paths, [peer for peer in self.peers if peer.name != COMMAND])

        names = list(result.clips[0].scores)
        shown = [name for name in names if name != "blend" and " from " not in name]
        rows = [
            [clip.name, *best_in_bold([clip.mean(name).psnr for name in shown], 2)]
            for clip in result.clips
        ]
        self._write("psnr", table([PSNR, *map(label, shown)], rows))

        def beaten(name: str) -> int:
            """Count the sequences on which some peer is ahead."""
            rivals = [rival for rival in names if rival in PEERS and rival != name]
            return sum(
                any(clip.mean(rival).psnr > clip.mean(name).psnr for rival in rivals)
                for clip in result.clips
            )

        rows = []
        for name in names:
            mean = result.mean(name)
            rows.append([label(name), f"{mean.psnr:.2f}", f"{mean.ssim:.4f}", beaten(name)])
        headings = [f"{len(paths)} sequences", PSNR, "SSIM", "sequences where a peer is ahead"]
        self._write("accuracy", table(headings, rows))

    def phases(self) -> None:
        """Score each phase at 4x on footage shot at 60 fps."""
        paths = [self.clips / SOCCER]
        result = evaluate(paths, ["fast", "quality"], factor=4, protocol="paper", on_clip=say)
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
        rows = []
        for name in result.methods:
            mean = result.mean(name)
            rows.append([label(name), f"{mean.psnr:.2f}", f"{mean.ssim:.4f}", f"{mean.mae:.2f}"])
        title = f"{len(result.clips[0].frames)} triplets"
        self._write(
            "triplets", table([title, "RGB PSNR (dB)", "SSIM", "mean absolute error"], rows)
        )

    def plot(self, seconds: dict[str, float], size: str) -> None:
        """Draw the mean PSNR that the manual gives against these times for a grey frame."""
        scores = read_table("accuracy", self.page)
        points = {
            name: (1 / seconds[name], float(scores[name][PSNR]))
            for name in seconds
            if name in scores
        }
        if not points:
            return
        figure = new_figure(720, 400)
        axes = figure.add_subplot(xscale="log", xlabel=f"new grey {size} frames a second")
        axes.set(ylabel=f"mean {PSNR}")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.margins(0.15)
        axes.grid(alpha=0.3)
        for name, point in points.items():
            colour = COLOURS[1] if name in PEERS else COLOURS[0]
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

    def _setting(self, timed: list[Contender]) -> str:
        """Describe the machine, and the version of each contender that states one."""
        versions = dict.fromkeys(contender.version for contender in timed if contender.version)
        return f"{machine(*versions)} {self.missing()}".strip()

    def _write(self, name: str, *paragraphs: str) -> None:
        write_block(name, "\n\n".join(paragraphs), self.page)


def _time(run: Callable[..., Run], most_pixels: int, footage: Footage, threads: int) -> float:
    """Return the seconds for each new frame. A slow contender gets only `most_pixels` to make."""
    pairs = min(len(footage.clip) - 1, max(most_pixels // footage.planes[0][0].size, 1))
    return run(footage[: pairs + 1], 2, threads).seconds / pairs


def _add_peers(result: Evaluation, paths: list[Path], added: list[Contender]) -> None:
    """Score peers on exactly the frames that our methods were scored on."""
    for clip, path in zip(result.clips, paths, strict=True):
        say(f"{clip.name}: peers")
        numbers = [int(number) for number in clip.frames]
        first = numbers[0] - 1
        truth = Footage.read(path, range(first, numbers[-1] + 2))
        dropped = [number - first for number in numbers]
        for peer in added:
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
        contenders.clock = "process_time"
        args.threads = [1]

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
            seconds = comparison.speed(args.sizes, args.threads, args.rounds)
            comparison.plot(seconds, args.sizes[0])


if __name__ == "__main__":
    main()
