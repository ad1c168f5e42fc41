import os
import shutil
import socket
import subprocess
from pathlib import Path

import numpy as np
import pytest
from footage import COMMAND, error, ffmpeg, make, pixels, video


def test_gif_with_uneven_delays(convert):
    make("in.gif", "-final_delay 40")
    assert "warning" not in convert("in.gif", "out.mp4", "--fps 20")
    assert (video("out.mp4")["duration"], video("out.mp4")["pix_fmt"]) == ("0.900000", "yuv420p")
    convert("in.gif", "out.gif", "--fps 20")
    assert error(pixels("out.gif", "rgb24", 18)[:12:2], pixels("in.gif", "rgb24", 6)) < 1


def make_images(folder, names, pixel_format="rgb24"):
    """Write different frames under the names, and give their pixels."""
    os.mkdir(folder)
    make("%d.png", f"-pix_fmt {pixel_format}", frames=len(names))
    frames = pixels("%d.png", pixel_format, len(names))
    for number, name in enumerate(names, 1):
        os.rename(f"{number}.png", Path(folder, name))
    return frames


@pytest.mark.parametrize("pixel_format", ["rgb24", "rgba", "gray", "rgb48be", "gray16be"])
def test_an_image_folder_in_natural_order_among_strays(convert, pixel_format):
    frames = make_images("in", ["Shot1.PNG", "shot2.png", "SHOT10.Png"], pixel_format)
    for stray in ("notes.txt", "Thumbs.db", "._shot1.png", "cover.jpg", "preview.mp4"):
        Path("in", stray).write_text("stray")
    assert "cover.jpg" in convert("in", "out")
    assert sorted(os.listdir("out")) == [f"00000{i}.png" for i in range(1, 7)]
    assert np.array_equal(pixels("out/%06d.png", pixel_format, 6)[::2], frames)


def test_an_image_folder_of_mixed_kinds(convert, refused):
    frames = make_images("in", ["1.png", "2.png", "3.png"])
    ffmpeg("-i in/2.png -q:v 1 in/2.jpg")
    assert "the same frame" in refused("in", "out")
    os.remove("in/2.png")
    ffmpeg("-i in/3.png in/3.bmp")
    os.remove("in/3.png")
    assert "--input-fps" in refused("in", "out.mkv")
    convert("in", "out.mkv", "--input-fps 12 --lossless")
    assert video("out.mkv")["avg_frame_rate"] == "24/1"
    assert error(pixels("out.mkv", "rgb24", 6)[::2], frames) < 2


def test_image_folders_that_cannot_work(refused):
    os.mkdir("empty")
    assert "no images" in refused("empty", "out")
    make_images("in", ["1.png", "2.png"], "gray")
    make("in/3.png", frames=1, size="32x32")
    assert "3.png: the frame size changes" in refused("in", "out")
    Path("in/3.png").write_bytes(Path("in/1.png").read_bytes()[:-100])
    assert "3.png" in refused("in", "out")


def test_raw_yuv_names_the_options_it_needs(convert, refused):
    frames = pixels(make("in.yuv", "-pix_fmt yuv422p"), "yuv422p", 6, "-s 64x48 -pix_fmt yuv422p")
    assert "--size" in refused("in.yuv", "out.y4m")
    assert "--size" in refused("in.yuv", "out.y4m", "--size 64")
    assert "--input-fps" in refused("in.yuv", "out.y4m", "--size 64x48")
    assert "--pixel-format" in refused("in.yuv", "out.y4m", "--size 64x50 --input-fps 10")
    assert "--pixel-format" in refused("in.yuv", "out.y4m", "--size 64x48 --pixel-format nope")
    os.rename("in.yuv", "in_64X48_10fps.YUV")
    convert("in_64X48_10fps.YUV", "out.y4m", "--input-fps 10 --pixel-format yuv422p")
    assert np.array_equal(pixels("out.y4m", "yuv422p", 12)[::2], frames)
    assert video("out.y4m")["r_frame_rate"] == "20/1"


def test_y4m_without_a_rate(convert, refused):
    Path("in.y4m").write_bytes(b"YUV4MPEG2 W2 H2 F0:0 Cmono\n" + b"FRAME\nabcd" * 3)
    assert "--input-fps" in refused("in.y4m", "out.y4m")
    assert "3 -> 6 frames, 8 -> 16 fps" in convert("in.y4m", "out.y4m", "--input-fps 8")


def test_bare_h264(convert, refused):
    convert(make("in.264", "-f h264", rate=12), "out.y4m")
    assert video("out.y4m")["r_frame_rate"] == "24/1"
    assert np.array_equal(pixels("out.y4m", "yuv420p", 12)[::2], pixels("in.264", "yuv420p", 6))

    make("untimed.265", "-c:v libx265 -x265-params vui-timing-info=0 -f hevc")
    assert "--input-fps" in refused("untimed.265", "out.mp4")
    convert("untimed.265", "out.mp4", "--input-fps 15")
    assert video("out.mp4")["avg_frame_rate"] == "30/1"


def test_y4m_through_standard_input_and_output():
    source = Path(make("in.y4m", "-pix_fmt yuv420p10le -strict -1")).read_bytes()
    arguments = [*COMMAND, "-", "-", "--factor", "2", "--method", "blend"]
    done = subprocess.run(arguments, input=source, capture_output=True, check=True)
    Path("out.y4m").write_bytes(done.stdout)
    frames = pixels("out.y4m", "yuv420p10le", 12)
    assert np.array_equal(frames[::2], pixels("in.y4m", "yuv420p10le", 6))
    assert done.stderr.count(b"\n") == 1 and b"6 -> 12 frames" in done.stderr


def test_y4m_from_process_substitution_whole_or_cut_short(convert, refused):
    data = Path(make("in.y4m", size="16x16")).read_bytes()

    def through_a_pipe(run, data):
        reading, writing = os.pipe()
        os.write(writing, data)
        os.close(writing)
        with open(reading):
            return run(f"/dev/fd/{reading}", "out.mp4", "--overwrite")

    assert "6 -> 12 frames" in through_a_pipe(convert, data)
    assert "the last frame is incomplete" in through_a_pipe(refused, data[:-9])


@pytest.mark.parametrize(
    "name",
    [
        "my clip",
        "12:30 take",
        "concat:a|b",
        "pipe:0",
        "100%d %s",
        "été 動画",
        "e\u0301",
        "-x",
        "[*]",
    ],
)
def test_names_are_only_names(convert, name):
    convert(make(f"{name}.mp4"), f"{name} 2.mp4")
    assert video(f"{name} 2.mp4")["nb_read_frames"] == "12"
    convert(f"{name}.mp4", name)
    os.rename(Path(name, "000012.png"), Path(name, f"{name}%03d 12.png"))
    assert "12 -> 24 frames" in convert(name, f"{name}.y4m", "--input-fps 5")


def test_nothing_opens_a_connection(refused):
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        url = f"http://127.0.0.1:{server.getsockname()[1]}/clip.ts"
        assert "only local files" in refused(url, "out.mp4")
        hls = "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:0\n{}#EXT-X-ENDLIST\n"
        make("local.ts", "-c:v libx264", frames=20)
        playlists = {
            "remote.m3u8": hls.format(f"#EXTINF:2,\n{url}\n"),
            "mixed.m3u8": hls.format(f"#EXTINF:2,\nlocal.ts\n#EXTINF:2,\n{url}\n"),
            "disguised.mp4": f"ffconcat version 1.0\nfile '{url}'\n",
        }
        for name, text in playlists.items():
            Path(name).write_text(text)
            assert name in refused(name, "out.mp4")
        with pytest.raises(BlockingIOError):
            server.accept()


@pytest.mark.parametrize("kept", [0.6, 0.97])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("in.mp4", ""),
        ("in.mp4", "-movflags faststart"),
        ("in.mp4", "-movflags frag_keyframe+empty_moov"),
        ("in.mkv", ""),
        ("in.webm", "-cpu-used 8"),
        ("in.avi", ""),
        ("in.flv", ""),
        ("in.y4m", ""),
        ("in.gif", ""),
        ("in.264", "-g 1 -f h264"),
    ],
)
def test_a_truncated_file(refused, name, options, kept):
    data = Path(make(name, options, frames=30)).read_bytes()
    Path(name).write_bytes(data[: int(len(data) * kept) - 7])
    assert "truncated or corrupt" in refused(name, "out.mp4")


@pytest.mark.parametrize("name", ["in.mp4", "in.mkv", "in.ts"])
def test_a_file_damaged_in_the_middle(refused, name):
    data = bytearray(Path(make(name, "-c:v libx264 -qp 5", frames=60)).read_bytes())
    data[len(data) // 2 : len(data) // 2 + 2000] = bytes(2000)
    Path(name).write_bytes(data)
    assert "truncated or corrupt" in refused(name, "out.mp4")


def test_files_that_are_not_video(refused):
    make("cover.png", frames=1)
    ffmpeg("-f lavfi -i sine=d=1 -i cover.png -map 0 -map 1 -c:v copy song.mp3")
    assert "no video stream" in refused("song.mp3", "out.mp4")
    Path("notes.txt").write_text("not a film\n" * 500)
    assert "no video stream" in refused("notes.txt", "out.mp4")
    shutil.copy("notes.txt", "notes.mp4")
    assert "not a video" in refused("notes.mp4", "out.mp4")
    assert "no such file" in refused("missing.mp4", "out.mp4")


def test_a_size_change_mid_stream(refused):
    parts = [Path(make("part.264", "-f h264", size=s)).read_bytes() for s in ("64x48", "32x32")]
    Path("in.264").write_bytes(b"".join(parts))
    assert "from 64x48 to 32x32" in refused("in.264", "out.mp4")


def test_mutated_headers_give_a_result_or_one_line(cli):
    random = np.random.default_rng(0)
    for name in ("in.y4m", "in.gif", "in.mkv", "in.avi"):
        data = np.fromfile(make(name, frames=3, size="16x16"), np.uint8)
        for _ in range(15):
            mutant = data.copy()
            mutant[random.integers(0, 40 if name == "in.y4m" else 400, 2)] = random.integers(48, 58)
            mutant.tofile(name)
            status, messages = cli(name, "out.y4m", "--overwrite")
            assert all(
                line.startswith(("torchfruc: ", "out.y4m: ")) for line in messages.splitlines()
            )
            assert ("error" in messages) == (status != 0)
