import shutil
import struct
import zlib

import numpy as np
import pytest
from PIL import Image

import snvrg
from snvrg.data.image_folder import ImageFolder
from snvrg.errors import UserError

from helpers import pictures, train


def save(path, image=None, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    (image or Image.new("RGB", (8, 8), "red")).save(path, **options)
    return path


def load(path, **options):
    return ImageFolder(path=path, size=4, **options).load(path, 0)


def test_every_mode_and_size_becomes_the_colour_that_it_shows(tmp_path):
    palette = Image.new("P", (5, 9))
    palette.putpalette([0, 200, 0])
    shown = {
        "grey.PNG": (Image.new("L", (30, 20), 70), (70, 70, 70)),
        "deep.png": (Image.fromarray(np.full((6, 6), 0x8000, np.uint16)), (128, 128, 128)),
        "clear.png": (Image.new("RGBA", (3, 3), (9, 9, 9, 0)), (255, 255, 255)),
        "palette.gif": (palette, (0, 200, 0)),
        "print.JPG": (Image.new("CMYK", (9, 9), (255, 255, 0, 0)), (0, 0, 255)),
    }
    for name, (image, _) in shown.items():
        save(tmp_path / name / name, image)
    for stray in (".DS_Store", "grey.PNG/._grey.png", "grey.PNG/Thumbs.db", "__MACOSX/a/b.png"):
        (tmp_path / stray).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / stray).write_text("not an image")
    (tmp_path / "grey.PNG" / "loop").symlink_to(tmp_path)
    data = load(tmp_path, test_fraction=0)
    found = {
        data.class_names[label]: image
        for image, label in zip(data.train.inputs, data.train.targets, strict=True)
    }
    assert len(data.train) == len(shown)
    for name, (_, colour) in shown.items():
        assert np.abs(found[name].astype(int) - colour).max() <= 2


def deep_png(path, pixels):
    """With 16 bits for each colour, which Pillow cannot write."""

    def chunk(content):
        return (
            struct.pack(">I", len(content) - 4) + content + struct.pack(">I", zlib.crc32(content))
        )

    head = struct.pack(">IIBBBBB", *pixels.shape[1::-1], 16, 2, 0, 0, 0)
    rows = zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in pixels))
    path.parent.mkdir()
    path.write_bytes(
        b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, (b"IHDR" + head, b"IDAT" + rows, b"IEND")))
    )


def test_sixteen_bits_are_all_kept(tmp_path):
    pixels = np.random.default_rng(0).integers(2**16, size=(4, 4, 3), dtype=np.uint16)
    deep_png(tmp_path / "colour" / "1.png", pixels)
    save(tmp_path / "grey" / "1.tif", Image.fromarray(pixels[..., 0]))
    data = load(tmp_path, test_fraction=0)
    colour, grey = (257 * data.train.inputs[data.train.targets.argsort()]).round()
    assert (colour == pixels).all()
    assert (grey == pixels[..., :1]).all()


def test_dim_images_of_sixteen_bits_train_and_are_predicted(tmp_path):
    names = np.repeat(["dark", "light"], 10)
    pixels = np.random.default_rng(0).integers(40, size=(20, 4, 4), dtype=np.uint16)
    pixels[10:] += 200
    pixels[0, 0, 0] = 300
    paths = [
        save(tmp_path / "images" / name / f"{n}.png", Image.fromarray(pixels[n]))
        for n, name in enumerate(names)
    ]
    data = ("dataset=image_folder", f"dataset.path={tmp_path / 'images'}", "dataset.size=4")
    summary = train(tmp_path / "run", *data, "model=mlp", "optimizer=gd", "epochs=10")
    assert summary["test_error"] == 0
    run = snvrg.load_run(tmp_path / "run")
    assert run.predict(paths).tolist() == run.predict(pixels).tolist() == names.tolist()


def test_photos_are_turned_upright(tmp_path):
    image, exif = Image.fromarray(np.array([[255, 255, 0, 0]] * 4, np.uint8)), Image.Exif()
    exif[0x0112] = 3  # upside down
    for name in "ab":
        save(tmp_path / name / "photo.png", image, exif=exif)
    data = load(tmp_path, test_fraction=0)
    assert data.input_shape == (1, 4, 4)
    assert data.train.inputs[0, 0, :, 0].tolist() == [0, 0, 255, 255]


def test_split_folders_are_kept_also_inside_an_archive(tmp_path):
    for name in ("Train/cat/1", "Train/cat/more/2", "Train/dog/3", "test/dog/4", "valid/cat/5"):
        save(tmp_path / "pets" / f"{name}.png")
    data = load(tmp_path / "pets")
    assert (sorted(data.train.targets), list(data.test.targets), list(data.val.targets)) == (
        [0, 0, 1],
        [1],
        [0],
    )
    for kind in ("zip", "xztar"):
        assert (
            load(shutil.make_archive(tmp_path / "packed", kind, tmp_path, "pets")).fingerprint()
            == data.fingerprint()
        )


def test_a_class_may_be_called_train(tmp_path):
    for name in ("train", "bus"):
        save(tmp_path / name / "1.png")
    assert load(tmp_path).class_names == ("bus", "train")


def huge(path):
    content = bytearray(save(path).read_bytes())
    content[18:26] = struct.pack("<ii", 60_000, 60_000)
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda root: (root / "train/a/2.jpg").write_text("no"), "2.jpg is damaged"),
        (
            lambda root: (root / "train/a/1.png").write_bytes(
                (root / "train/a/1.png").read_bytes()[:50]
            ),
            "1.png is damaged",
        ),
        (lambda root: huge(root / "train/a/3.bmp"), "3.bmp claims more than 100,000,000 pixels"),
        (lambda root: save(root / "test/c/1.png"), "class 'c' in its test folder"),
        (lambda root: shutil.rmtree(root / "train/b"), "needs two or more"),
        (shutil.rmtree, "not a folder"),
    ],
)
def test_a_bad_folder_is_explained(tmp_path, spoil, message):
    for name in "ab":
        save(tmp_path / "train" / name / "1.png")
    spoil(tmp_path)
    with pytest.raises(UserError, match=message):
        load(tmp_path)


def test_an_image_folder_trains(tmp_path):
    for number, (image, label) in enumerate(zip(*pictures(200, 32, 3, seed=0), strict=True)):
        save(tmp_path / "images" / f"class {label}" / f"{number}.png", Image.fromarray(image))
    choice = ("dataset=image_folder", f"dataset.path={tmp_path / 'images'}", "optimizer=adam")
    assert train(tmp_path / "run", *choice, "passes=15")["test_error"] < 0.2


def test_too_many_pixels_are_refused_before_any_is_decoded(tmp_path):
    for name in ("a/1.png", "a/2.png", "b/1.png"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("not even an image")
    with pytest.raises(UserError, match=r"3 images at dataset\.size=40000.*limit of 8 GiB"):
        ImageFolder(path=tmp_path, size=40000).load(tmp_path, 0)
