"""Finding triplets in the folders that the public datasets are distributed in."""

from pathlib import Path

from torchfruc.datasets.triplet_files import layouts
from torchfruc.datasets.triplet_files.finder import FileFinder, walk_folders
from torchfruc.datasets.triplet_files.layouts import Layout, Triplet, TripletSet
from torchfruc.datasets.triplet_files.lists import SNU_FILM_LISTS, read_list

UNLISTED = "unlisted"  # the label of the triplets that no test list covers

_TEST_LISTS = {"tri_testlist.txt": "triplets", "sep_testlist.txt": "septuplets", **SNU_FILM_LISTS}
_MIDDLEBURY_TRUTH_FOLDERS = ("other-gt-interp", "other-gt-interp/other-gt-interp", "gt")


def find_triplet_sets(source: Path) -> list[TripletSet]:
    """Return the set that a list file names, or all the sets in and under a folder.

    A folder that has test lists gives one set for each, and is not searched further. The triplets
    in all other folders make one more set. A source without triplets gives an empty list.
    """
    finder = FileFinder()
    if not source.is_dir():
        return [read_list(source, finder)] if source.suffix.lower() == ".txt" else []

    sets = []
    unlisted_folders = []
    for folder, subfolders in walk_folders(source):
        test_lists = _test_lists(folder, finder)
        for kind, list_file in test_lists.items():
            label = (folder.relative_to(source) / kind).as_posix()
            sets.append(read_list(list_file, finder, label))
        if test_lists:
            subfolders.clear()
        else:
            unlisted_folders.append(folder)

    unlisted = _search(source, unlisted_folders, finder)
    return [*sets, unlisted] if unlisted.triplets else sets


def _test_lists(folder: Path, finder: FileFinder) -> dict[str, Path]:
    """Return a folder's test lists by their kind. SNU-FILM may keep them in "eval_modes"."""
    lists = {}
    for home in (finder.find(folder, "eval_modes"), folder):
        names = finder.names(home)
        for name, kind in _TEST_LISTS.items():
            if name in names:
                lists[kind] = home / names[name]
    return lists


def _search(root: Path, folders: list[Path], finder: FileFinder) -> TripletSet:
    """Return the triplets in folders that no list covers."""
    candidates = {folder for folder in folders if not _is_frame_sequence(folder, root, finder)}
    markers_seen = {
        marker
        for marker in layouts.LAYOUT_BY_MARKER
        if any(finder.image(folder, marker) for folder in candidates)
    }

    triplets = []
    without_truth = []
    unrecognised = []
    for folder in folders:
        name = root.resolve().name if folder == root else folder.relative_to(root).as_posix()
        if folder in candidates and (layout := _layout_of(folder, markers_seen, finder)):
            triplets.append(Triplet(name, layouts.layout_paths(layout, [folder], finder)))
        elif finder.image(folder, "frame10") and (truth := _middlebury_truth(folder, finder)):
            frame0, frame1 = layouts.layout_paths(("frame10", "frame11"), [folder], finder)
            triplets.append(Triplet(name, (frame0, truth, frame1)))
        elif finder.image(folder, "frame10") and finder.image(folder, "frame11"):
            without_truth.append(name)  # Middlebury publishes the truth of only some scenes
        elif finder.count_images(folder) >= 3:
            unrecognised.append(name)
    for triplet in triplets:
        layouts.check_complete(triplet.paths)

    notes = []
    if without_truth:
        notes.append(f"skipped, as they have no frame10i11.png: {', '.join(without_truth)}.")
    if unrecognised:
        notes.append(f"skipped, as their images are not a triplet: {', '.join(unrecognised)}.")
    return TripletSet(UNLISTED, triplets, tuple(notes))


def _is_frame_sequence(folder: Path, root: Path, finder: FileFinder) -> bool:
    """Whether im1, im2 and so on are a video's frames. Septuplets always lie in subfolders."""
    return finder.image(folder, "im4" if folder == root else "im8") is not None


def _layout_of(folder: Path, markers_seen: set[str], finder: FileFinder) -> Layout | None:
    """Recognise a folder's layout, also if an image is missing, so that this can be reported."""

    def count_missing(layout: Layout) -> int:
        return sum(finder.image(folder, stem) is None for stem in layout)

    for marker, layout in layouts.LAYOUT_BY_MARKER.items():
        if finder.image(folder, marker):
            return layout
        if marker in markers_seen and count_missing(layout) == 1:  # it lacks the marker itself
            return layout
    if count_missing(layouts.VIMEO_TRIPLET) <= 1 and not finder.image(folder, "im4"):
        return layouts.VIMEO_TRIPLET
    return None


def _middlebury_truth(scene: Path, finder: FileFinder) -> Path | None:
    """Find a scene's true frame. It comes in another archive, which may be unpacked a level up."""
    scene = scene.resolve()
    folders = [scene]
    for ancestor in scene.parents[1:3]:
        for truths in _MIDDLEBURY_TRUTH_FOLDERS:
            folders.append(finder.find(ancestor, f"{truths}/{scene.name}"))
    (truth,) = layouts.layout_paths(("frame10i11",), folders, finder)
    return truth if truth.is_file() else None
