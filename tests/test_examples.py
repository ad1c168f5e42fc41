import functools
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchfruc
from torchfruc.evaluation.synthetic import moving_scene

EXAMPLES = Path(__file__).parents[1] / "examples"
TORCHRUN = (
    *("-m", "torch.distributed.run", "--nnodes=1", "--nproc-per-node=2", "--rdzv-backend=c10d"),
    *("--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"),
)


@functools.cache
def run(name, *launcher, **environment):
    """The lines that an example prints."""
    command = [sys.executable, *launcher, str(EXAMPLES / name)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


@pytest.mark.parametrize("name", sorted(path.name for path in EXAMPLES.glob("*.py")))
def test_every_example_runs(name):
    assert run(name)


def test_the_residual_network_beats_the_classical_frame():
    _, header, *rows, mean, _, _ = (line.split() for line in run("train_residual.py"))
    assert header[3:5] == ["quality", "refined"]
    assert [row[1] for row in rows] == ["0", "4"]  # the scenes that were held out
    assert float(mean[2]) > float(mean[1]) > 25


def test_batches_chunks_and_streams_agree():
    assert run("batched_inference.py") == [
        "pairs: (3, 8, 3, 72, 128)",
        "clips: (3, 21, 3, 72, 128) same in chunks: True",
        "chosen times: ndarray (3, 72, 128, 3)",
        "stream: (21, 3, 72, 128) same as the clip: True",
        "at 60 fps: 21 frames, the last at 1/3 s",
    ]


def test_the_classifier_learns_the_generated_actions():
    classes, *epochs, score = run("augment_dataset.py")
    assert classes == "classes: down left right up"
    assert float(epochs[-1].split()[-1]) < float(epochs[0].split()[-1]) / 2
    assert score in ("unseen videos right: 8 of 8", "unseen videos right: 7 of 8")


def test_the_evaluation_scores_the_dropped_frames():
    header, first, *_ = (line.split() for line in run("evaluate_distributed.py"))
    assert header[2:] == torchfruc.list_methods()
    clip = moving_scene(9, 72, 96, seed=0) / 255
    held = -10 * (clip[:-1:2] - clip[1::2]).square().mean((1, 2, 3)).log10().mean().item()
    assert float(first[header.index("repeat")]) == pytest.approx(held, abs=1e-3)


@pytest.mark.skipif(torch.cuda.device_count() == 1, reason="the example takes a GPU for each rank")
def test_two_ranks_score_each_clip_once_as_one_process_does():
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    shared = run("evaluate_distributed.py", *TORCHRUN, GLOO_SOCKET_IFNAME=loopback)
    shared = [line for line in shared if line.strip() and "connected" not in line]  # Gloo's own
    clips, ranks, *scores = zip(*(line.split() for line in shared), strict=True)
    _, _, *alone = zip(*(line.split() for line in run("evaluate_distributed.py")), strict=True)
    assert clips == ("clip", "0", "1", "2", "3", "4", "mean")
    assert ranks[1:-1] == ("0", "1", "0", "1", "0")
    assert scores == alone
