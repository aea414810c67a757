"""A user's images, in a folder for each class, unpacked or in an archive."""

import math
import os
import re
import sys
import unicodedata
import warnings
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Annotated, Any, Literal

import numpy as np

from snvrg.data import files
from snvrg.data.dataset import ClassificationSource, Dataset, Split, hold_out_test, shuffled
from snvrg.errors import UserError
from snvrg.options import Count, Proportion, Role, UserPath

SUFFIXES = {"jpg", "jpeg", "jfif", "png", "bmp", "gif", "tif", "tiff", "webp", "ppm", "pgm"}
FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM")
MAX_PIXELS = 100_000_000
SPLITS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("val", "valid", "validation"), "val"),
    **dict.fromkeys(("test", "testing"), "test"),
}


class ImageFolder(ClassificationSource):
    """`path/<class>/…`, or `path/train/<class>/…` beside optional `test` and `val` folders.

    Attributes:
        path: a folder, or an archive of one.
        size: each image is scaled to cover a square of so many pixels, and cropped to it.
        channels: by default one if all images are grey, and otherwise three.
        bits: by default images of 16 bits keep them. With 8, they lose their lower half.
        test_fraction: the share to hold out for testing, if there is no `test` folder.
    """

    path: Annotated[UserPath, Role.PATH]
    size: Count = 32
    channels: Literal["auto", 1, 3] = "auto"
    bits: Literal["auto", 8] = "auto"
    test_fraction: Proportion = 0.2

    def read(self, data_dir: Path) -> Dataset:
        names = sorted({name for name, _ in _image_files(self.path)})
        labelled = _labelled(self.path, names)
        classes = sorted(set(labelled["train"].values()))
        if len(classes) < 2:
            raise UserError(
                f"dataset.path={self.path} has images in {len(classes)} class folders, and needs "
                "two or more: path/<class>/a.jpg, or path/train/<class>/a.jpg."
            )
        splits, numbers = {}, {label: number for number, label in enumerate(classes)}
        places = {name: place for place, name in enumerate(names)}
        for split, labels in labelled.items():
            unknown = sorted(set(labels.values()) - set(classes))
            if unknown:
                raise UserError(
                    f"{self.path} has the class {unknown[0]!r} in its {split} folder but no "
                    "training images of it. Rename or remove that folder."
                )
            if labels:  # for now, an input is its image's place among the names
                targets = np.array([numbers[c] for c in labels.values()], np.int64)
                splits[split] = Split(np.array([places[name] for name in labels]), targets)
        if "test" in splits:
            splits["train"] = shuffled(splits["train"])
        else:
            splits["train"], test = hold_out_test(splits["train"], self.test_fraction)
            if test:
                splits["test"] = test

        pixels = self._pixels([names[i] for split in splits.values() for i in split.inputs])
        parts = np.split(pixels, np.cumsum([len(split) for split in splits.values()]))
        splits = {k: Split(x, splits[k].targets) for k, x in zip(splits, parts, strict=False)}
        return Dataset(
            splits["train"],
            splits.get("val"),
            splits.get("test"),
            len(classes),
            tuple(classes),
            preparation={} if pixels.dtype == np.uint8 else {"pixel_bits": 16},
        )

    def _pixels(self, names: list[PurePosixPath]) -> np.ndarray:
        """These images, in this order, decoded straight into their one array."""
        shape = (len(names), self.size, self.size, 1 if self.channels == 1 else 3)
        what = f"{self.path}, with {len(names):,} images at dataset.size={self.size},"
        files.check_size(what, math.prod(shape))
        pixels, rows = np.empty(shape, np.uint8), {name: row for row, name in enumerate(names)}
        grey = self.channels != 3
        for name, stream in _image_files(self.path):
            image = self.decode(self.path / name, stream)
            grey = grey and bool((image == image[..., :1]).all())
            if name in rows:
                if image.itemsize > pixels.itemsize:
                    files.check_size(what, image.itemsize * pixels.size)
                    pixels = pixels.astype(image.dtype)
                pixels[rows[name]] = image[..., : shape[3]]
        return np.ascontiguousarray(pixels[..., :1]) if grey else pixels

    def decode(self, name: Path, stream: IO[bytes]) -> np.ndarray:
        """One image, as three channels of the dataset's size. With 16 bits it is float32."""
        from PIL import Image, ImageOps

        too_large = UserError(
            f"{name} claims more than {MAX_PIXELS:,} pixels, the limit. Remove it."
        )
        with files.reading(name, ValueError, SyntaxError), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about odd metadata, and sizes that are checked here
            try:
                image: Image.Image = Image.open(stream, formats=FORMATS)
            except Image.DecompressionBombError:
                raise too_large from None
            except Image.UnidentifiedImageError:
                raise UserError(f"{name} is damaged or not an image. Remove it.") from None
            if image.width * image.height > MAX_PIXELS:
                raise too_large
            if self.bits == "auto" and (image.mode.startswith("I") or _has_deep_colour(image)):
                return self._fitted(_deep_pixels(name, image, stream))
            image = ImageOps.exif_transpose(image) or image
            if image.mode.startswith("I"):  # 16 bits, which `convert` would clip instead of scaling
                image = Image.fromarray((np.asarray(image) >> 8).clip(0, 255).astype(np.uint8))
            if image.mode == "F":
                raise UserError(
                    f"{name} has floating-point pixels of no known range. Save it as 8 bits."
                )
            if "A" in image.mode or "transparency" in image.info:
                white = Image.new("RGBA", image.size, "white")
                image = Image.alpha_composite(white, image.convert("RGBA"))
            image = image.convert("L" if self.channels == 1 else "RGB")
            return np.asarray(ImageOps.fit(image, (self.size, self.size)).convert("RGB"))

    def _fitted(self, pixels: np.ndarray) -> np.ndarray:
        """The same for fractional pixels, which Pillow takes only channel by channel."""
        from PIL import Image, ImageOps

        if pixels.shape[2] == 4:
            opacity = pixels[..., 3:] / 255
            pixels = pixels[..., :3] * opacity + 255 * (1 - opacity)
        if self.channels == 1 and pixels.shape[2] == 3:
            pixels = pixels @ np.array([[0.299], [0.587], [0.114]], np.float32)
        size = self.size, self.size
        planes = [ImageOps.fit(Image.fromarray(each), size) for each in pixels.transpose(2, 0, 1)]
        return np.broadcast_to(np.stack([np.asarray(each) for each in planes], -1), (*size, 3))


def _has_deep_colour(image: Any) -> bool:
    """Pillow opens such an image as 8 bits, and only its decoder's arguments tell."""
    for tile in image.tile:
        if tile.codec_name in ("ppm", "ppm_plain") and image.mode == "RGB":
            return bool(tile.args[-1] > 255)
        if re.search(";16[BLN]", str(tile.args)):
            return True
    return False


def _deep_pixels(name: Path, image: Any, stream: IO[bytes]) -> np.ndarray:
    """Upright, as (row, column, channel), and from 0 to 255."""
    from PIL import Image, ImageOps

    def upright(image: Any) -> np.ndarray:
        return np.atleast_3d(np.asarray(ImageOps.exif_transpose(image), np.float32))

    if image.mode.startswith("I"):
        return upright(image) / 257
    if not re.search(r"RGB[AX]?;16", str(image.tile[0].args)):
        raise UserError(
            f"{name} has 16 bits in a form that is not read. Save it as a grey, RGB or RGBA PNG, "
            "or set dataset.bits=8."
        )
    # Pillow keeps each value's upper byte. Told the other byte order, it keeps the lower one.
    upper = upright(image)
    stream.seek(0)
    image = Image.open(stream, formats=FORMATS)
    image.tile = [_with_other_byte_order(tile) for tile in image.tile]
    return (256 * upper + upright(image)) / 257


def _with_other_byte_order(tile: Any) -> Any:
    mode = tile.args if isinstance(tile.args, str) else tile.args[0]
    is_big = mode.endswith("B") or (mode.endswith("N") and sys.byteorder == "big")
    other = mode[:-1] + ("L" if is_big else "B")
    return tile._replace(args=other if isinstance(tile.args, str) else (other, *tile.args[1:]))


def _image_files(path: Path) -> Iterator[tuple[PurePosixPath, IO[bytes]]]:
    def is_hidden(part: str) -> bool:
        return part.startswith(".") or part in ("__MACOSX", "@eaDir")

    def is_image(name: PurePosixPath) -> bool:
        return name.suffix[1:].lower() in SUFFIXES and not any(map(is_hidden, name.parts))

    def unreadable(error: OSError) -> None:
        raise UserError(f"{error.filename} cannot be opened: {error.strerror}.")

    if files.is_archive(path):
        yield from (
            (name, stream) for name, stream in files.archive_members(path) if is_image(name)
        )
        return
    if not path.is_dir():
        raise UserError(f"dataset.path={path} is not a folder or an archive. Check the path.")
    for folder, subfolders, names in os.walk(path, onerror=unreadable, followlinks=True):
        here = Path(folder)
        ancestors = {each.resolve() for each in (here, *here.parents)}  # a link may lead back up
        subfolders[:] = [
            s for s in subfolders if not is_hidden(s) and (here / s).resolve() not in ancestors
        ]
        for file in (here / name for name in names):
            relative = PurePosixPath(file.relative_to(path).as_posix())
            if is_image(relative):
                with files.reading(file), file.open("rb") as stream:
                    yield relative, stream


def _labelled(path: Path, names: list[PurePosixPath]) -> dict[str, dict[PurePosixPath, str]]:
    """Each split's images with their classes."""
    folders = {name: name.parts[:-1] for name in names}

    def top(depth: int) -> set[str]:
        return {parts[depth] for parts in folders.values() if len(parts) > depth}

    depth = 0
    while len(top(depth)) == 1 and top(depth + 1):  # a wrapper, such as an archive's own folder
        depth += 1
    # A dataset of vehicles may have a class "train", but without class folders inside it.
    divided = any(
        SPLITS.get(parts[depth].lower()) == "train" and len(parts) > depth + 1
        for parts in folders.values()
        if len(parts) > depth
    )
    if not divided and top(depth) and all(part.lower() in SPLITS for part in top(depth)):
        raise UserError(
            f"dataset.path={path} has no class folders inside "
            f"{', '.join(sorted(top(depth)))}. Add them."
        )

    labelled: dict[str, dict[PurePosixPath, str]] = {"train": {}, "val": {}, "test": {}}
    class_depth = depth + 1 if divided else depth
    for name, parts in folders.items():
        if len(parts) > class_depth:
            split = SPLITS.get(parts[depth].lower()) if divided else "train"
            if split:
                labelled[split][name] = unicodedata.normalize("NFC", parts[class_depth])
    ignored = sorted(set(names).difference(*labelled.values()))
    if ignored:
        print(
            f"Ignoring {len(ignored):,} images outside the class folders, such as {ignored[0]}.",
            file=sys.stderr,
        )
    return labelled
