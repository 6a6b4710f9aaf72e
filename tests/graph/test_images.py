import itertools

import numpy as np
import pytest
from PIL import Image

from sparseap import InputError

STACK = np.random.default_rng(0).integers(256, size=(4, 6, 7), dtype=np.uint8)
PAIRS = list(itertools.permutations(range(4), 2))


def normalised(window):
    return 0.1 * (window - window.mean()) / window.std()


def test_squared_error_of_tiny_images(build):
    """Normalised, the first two are (-0.1, 0.1) and the third is (0.1, -0.1)."""
    rows = [[0, 2], [10, 50], [7, 1], [3, 3]]
    edges = build("images", rows)
    assert [edges[0, k] for k in (1, 2, 3)] == pytest.approx([0, -0.08, -0.02], abs=1e-8)
    assert build("images", rows, normalize=False)[0, 2] == -50


@pytest.mark.parametrize("shift", [None, 0, 1])
@pytest.mark.parametrize("scale", [normalised, np.float64])
def test_a_window_finds_its_best_match(build, shift, scale):
    corners = [
        (top, left)
        for top, left in itertools.product(range(4), range(4))
        if shift is None or max(abs(top - 1), abs(left - 1)) <= shift
    ]
    expected = {
        (i, k): -min(
            np.square(scale(STACK[i, 1:4, 1:5]) - scale(STACK[k, y : y + 3, x : x + 4])).sum()
            for y, x in corners
        )
        for i, k in PAIRS
    }
    options = {"window": "4x3", "shift": shift, "normalize": scale is normalised}
    assert build("images", STACK, **options) == pytest.approx(expected)
    assert build("images", STACK.reshape(4, -1), size=(7, 6), **options) == pytest.approx(expected)


def test_a_label_among_the_pixels_stops_the_run(build):
    with pytest.raises(InputError, match="one number more than 3x3"):
        build("images", STACK.reshape(4, -1)[:, :10])


def test_a_folder_of_pictures(build, tmp_path):
    folder = tmp_path / "pictures"
    (folder / "more").mkdir(parents=True)
    names = ["a.PNG", "b.pgm", "c.png", "more/a.bmp"]
    upright = Image.Exif()
    upright[0x0112] = 3  # Stored upside down.
    Image.fromarray(STACK[0, ::-1, ::-1]).save(folder / names[0], exif=upright)
    Image.fromarray(STACK[1]).save(folder / names[1])
    Image.fromarray(STACK[2].astype(np.uint16) * 257).save(folder / names[2])
    Image.fromarray(STACK[3]).convert("RGB").save(folder / names[3])
    expected = {(names[i], names[k]): s for (i, k), s in build("images", STACK).items()}
    assert build("images", folder) == pytest.approx(expected, rel=1e-5)
    raw = build("images", STACK[:, None], normalize=False)[0, 2]
    assert build("images", folder, normalize=False)[names[0], names[2]] == raw

    (folder / "README").write_text("Faces")
    Image.new("RGBA", (9, 9), (255, 0, 0, 255)).save(folder / "red.png")

    with pytest.raises(InputError, match=r"7x6 but .*red.png is 9x9: .* `size`"):
        build("images", folder)
    (folder / "README").unlink()
    build("images", folder, size=4)
    assert build.summary["read_as"] == "picture files; 4x4 pixels in 3 colours"
    (folder / "red.png").write_bytes((folder / "c.png").read_bytes()[:60])
    with pytest.raises(InputError, match=r"cannot read the picture .*red\.png"):
        build("images", folder)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (STACK, {"window": 7}, "larger than the images, which are 7x6"),
        (STACK, {"window": "big"}, "`window` must be a number, or a width"),
        (STACK, {"shift": 1}, "`window`"),
        (STACK, {"size": 3}, "do not apply"),
        (STACK[0], {"size": 2}, "7 numbers for each image, not 2x2"),
        ([STACK[0], STACK[1, 1:]], {}, "differ in size"),
        (STACK * np.nan, {}, "is nan"),
    ],
)
def test_bad_images_are_refused(build, source, options, message):
    with pytest.raises(InputError, match=message):
        build("images", source, **options)
