import sys
from pathlib import Path

import pytest

from torchfruc.evaluation import psnr


def test_blocks_are_replaced_in_place_or_appended(benchmarks):
    write_block, page = benchmarks("reporting").write_block, Path("page.md")
    page.write_text("before\n<!-- a -->\nold\n<!-- /a -->\nafter\n")
    for name, text in ("a", r"\1 new"), ("a-b", "first"), ("a-b", "second"):
        write_block(name, text, page)
    assert page.read_text() == (
        "before\n<!-- a -->\n\n\\1 new\n\n<!-- /a -->\nafter\n\n"
        "<!-- a-b -->\n\nsecond\n\n<!-- /a-b -->\n"
    )


@pytest.mark.parametrize("text", ["<!-- a -->\nprose", "<!-- /a -->\nprose\n<!-- a -->"])
def test_a_page_with_broken_markers_is_left_alone(benchmarks, text):
    Path("page.md").write_text(text)
    with pytest.raises(ValueError, match="once"):
        benchmarks("reporting").write_block("a", "new", Path("page.md"))
    assert Path("page.md").read_text() == text


def test_trials_take_turns_and_keep_their_best(benchmarks):
    clock = iter([5, 1, 3, 9, 4, 2]).__next__
    assert benchmarks("reporting").best_of(3, {"a": clock, "b": clock}, turn_seconds=0) == {
        "a": 3,
        "b": 1,
    }


@pytest.mark.parametrize("colour", [False, True])
def test_each_peer_returns_every_frame_in_its_place(benchmarks, scene, write_y4m, colour):
    contenders, luma = benchmarks("contenders"), scene[:10, 1:2]
    footage = contenders.Footage.read(write_y4m("clip.y4m", luma), range(0, 10, 3), colour=colour)
    with contenders.peers(sys.executable) as peers:
        assert peers
        for peer in peers:
            rebuilt = peer.run(footage, 3, 1).clip
            assert rebuilt[::3].equal(luma[::3]), peer.name
            assert (psnr(rebuilt[1::3], luma[1::3]) > psnr(luma[:-1:3], luma[1::3])).all(), (
                peer.name
            )


def test_a_run_names_missing_peers_and_writes_every_block(
    benchmarks, scene, write_y4m, write_images, monkeypatch
):
    compare = benchmarks("compare")
    for name in compare.TIMED["CIF"][0], compare.SOCCER:
        Path(name).parent.mkdir()
        Path(write_y4m("clip.y4m", scene[:, 1:2])).rename(name)
    write_images("triplets/one", scene[:3])
    monkeypatch.setitem(sys.modules, "cv2", None)
    monkeypatch.setattr("torch.set_num_threads", lambda count: None)
    options = "--clips . --sizes CIF --rounds 1 --page page.md"
    monkeypatch.setattr(sys, "argv", ["compare.py", *options.split()])
    compare.main()
    page = Path("page.md").read_text()
    for block in "psnr", "machine", "phases", "triplets", "speed", "speed-ratios", "plot":
        assert f"<!-- /{block} -->" in page
    assert "DIS." in page.partition("Not installed")[2].splitlines()[0]
    assert Path("images/psnr-against-speed.png").exists()
