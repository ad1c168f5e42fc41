"""Runs MVTools and MVUtensils for `contenders.py`, in a Python that has VapourSynth and NumPy.

It prints a line of JSON with the peers' versions. Then it answers each line of JSON, the arguments
of `run`, with a line that holds the seconds taken.
"""

import json
import sys
import time
from importlib.metadata import PackageNotFoundError, version

import numpy as np
import vapoursynth as vs  # type: ignore[import-not-found]

core = vs.core


def mvtools(clip: vs.VideoNode, factor: int) -> vs.VideoNode:
    """The most accurate of six settings tried, with scene cuts off."""
    pyramid = core.mv.Super(clip, pel=4)
    fields = [core.mv.Analyse(pyramid, isb=back, blksize=16, overlap=8) for back in (True, False)]
    return core.mv.BlockFPS(clip, pyramid, *fields, factor, 1, mode=0, thscd1=2000, thscd2=255)


def mvutensils(clip: vs.VideoNode, factor: int) -> vs.VideoNode:
    """Its fastest setting, with scene cuts off."""
    pyramid = core.mvu.Super(clip, blksize=16, overlap=0, pel=2)
    fields = core.mvu.AnalyseMany(pyramid, blksize=16, overlap=0)
    return core.mvu.FlowFPS(clip, pyramid, fields, num=factor, den=1, thscd1=2000, thscd2=100)


PEERS = {"MVTools": ("mv", mvtools), "MVUtensils": ("mvu", mvutensils)}


def in_memory(planes: list[np.ndarray]) -> vs.VideoNode:
    """A clip at one frame a second whose frames are all cached, so that reading them is free."""
    length, height, width = planes[0].shape
    layout = vs.GRAY8 if len(planes) == 1 else vs.YUV420P8
    blank = core.std.BlankClip(width=width, height=height, format=layout, length=length, fpsnum=1)

    def fill(n: int, f: vs.VideoFrame) -> vs.VideoFrame:
        frame = f.copy()
        for index, plane in enumerate(planes):
            np.asarray(frame[index])[:] = plane[n]
        return frame

    frames = list(blank.std.ModifyFrame(blank, fill).frames())
    clip = blank.std.ModifyFrame(blank, lambda n, f: frames[n])
    clip.std.SetVideoCache(mode=1, fixedsize=True, maxsize=length)
    list(clip.frames())
    return clip


def run(peer: str, source: str, result: str, factor: int, threads: int, clock: str) -> float:
    """Upconvert the planes in one .npz file, and save them to another."""
    core.num_threads = threads
    with np.load(source) as planes:
        clip = in_memory(list(planes.values()))
    output = PEERS[peer][1](clip, factor)[: (len(clip) - 1) * factor + 1]
    started = getattr(time, clock)()
    frames = list(output.frames())
    elapsed = getattr(time, clock)() - started
    np.savez(result, *(np.stack(plane) for plane in zip(*map(list, frames), strict=True)))
    return elapsed


def _version(peer: str) -> str:
    try:
        number = version(f"vapoursynth-{peer.lower()}")
    except PackageNotFoundError:
        number = ".".join(map(str, getattr(core, PEERS[peer][0]).version))
    return f"{peer} {number} on VapourSynth {vs.__version__}"


if __name__ == "__main__":
    found = {peer: _version(peer) for peer, (plugin, _) in PEERS.items() if hasattr(core, plugin)}
    print(json.dumps(found), flush=True)
    for line in sys.stdin:
        print(run(**json.loads(line)), flush=True)
