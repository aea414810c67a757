import gzip
import hashlib
import io
import pickle
import shutil
import struct

import numpy as np
import pytest
import scipy.io
import torchvision

from snvrg.data import cifar10
from snvrg.data.cifar10 import CIFAR10
from snvrg.data.mnist import MNIST
from snvrg.data.svhn import SVHN
from snvrg.errors import UserError

from helpers import (
    cifar_batches,
    idx,
    pictures,
    settings_of,
    write_cifar10,
    write_mnist,
    write_svhn,
)


def fingerprint(source, folder):
    return source(download=False).load(folder, 0).fingerprint()


def test_mnist_is_what_torchvision_reads(data_dir):
    ours, theirs = (
        MNIST(train_size=150).load(data_dir, 0),
        torchvision.datasets.MNIST(str(data_dir)),
    )
    assert (ours.train.inputs[..., 0] == theirs.data[:150].numpy()).all()
    assert (ours.val.targets == theirs.targets[150:].numpy()).all()
    assert ours.train.inputs.dtype == np.uint8


def test_cifar10_has_the_pixels_that_were_written(data_dir):
    data, (images, labels) = CIFAR10().load(data_dir, 0), pictures(240, 32, 3, seed=1)
    assert (np.r_[data.train.inputs, data.test.inputs] == images).all()
    assert (np.r_[data.train.targets, data.test.targets] == labels).all()


@pytest.mark.parametrize(("split", "count"), [("extra", 200), ("train", 120)])
def test_svhn_has_the_pixels_that_were_written_and_the_digit_zero(data_dir, split, count):
    data, (images, labels) = SVHN(split=split).load(data_dir, 0), pictures(count, 32, 3, seed=count)
    assert (data.train.inputs == images).all()
    assert (data.train.targets == labels).all()


def write_pickles(folder):
    folder.mkdir()
    for name, planes, labels in cifar_batches():
        (folder / name).write_bytes(pickle.dumps({"data": planes, "labels": labels.tolist()}, 2))
    return {
        file.name: hashlib.md5(file.read_bytes()).hexdigest() for file in sorted(folder.iterdir())
    }


def test_the_python_layout_gives_the_same_cifar10(tmp_path, data_dir, monkeypatch):
    monkeypatch.setattr(cifar10, "OFFICIAL_MD5", write_pickles(tmp_path / "cifar-10-batches-py"))
    assert fingerprint(CIFAR10, tmp_path) == fingerprint(CIFAR10, data_dir)
    shutil.make_archive(
        tmp_path / "packed" / "cifar-10-python", "gztar", tmp_path, "cifar-10-batches-py"
    )
    assert fingerprint(CIFAR10, tmp_path / "packed") == fingerprint(CIFAR10, data_dir)


def test_a_pickle_with_another_sum_is_never_opened(tmp_path, monkeypatch):
    write_pickles(tmp_path / "cifar-10-batches-py")
    monkeypatch.setattr(pickle, "loads", lambda *_, **__: pytest.fail("it was unpickled"))
    with pytest.raises(UserError, match="data_batch_1 does not have the official MD5"):
        fingerprint(CIFAR10, tmp_path)


def test_the_sums_are_torchvisions():
    official = torchvision.datasets.CIFAR10
    assert dict(official.train_list + official.test_list) == cifar10.OFFICIAL_MD5


@pytest.mark.parametrize(
    "place",
    [
        lambda name: name,
        lambda name: f"{name}.gz",
        lambda name: name.replace("-idx", ".idx"),
        lambda name: f"mnist/{name.upper()}.GZ",
        lambda name: f"{name}/{name.replace('-idx', '.idx')}",
    ],
)
def test_mnist_as_people_have_it(tmp_path, data_dir, place, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    for file in (data_dir / "MNIST" / "raw").iterdir():
        target = tmp_path / "mes données, v=2" / place(file.name)
        target.parent.mkdir(parents=True, exist_ok=True)
        zipped = target.suffix.lower() == ".gz"
        target.write_bytes(gzip.compress(file.read_bytes()) if zipped else file.read_bytes())
    folder = settings_of("data_dir=~/mes données, v=2").data_dir
    assert fingerprint(MNIST, folder) == fingerprint(MNIST, data_dir)


@pytest.mark.parametrize(
    ("source", "inside", "name", "kind"),
    [
        (CIFAR10, "cifar-10-batches-bin", "cifar-10-binary", "gztar"),
        (MNIST, "MNIST", "mnist", "zip"),
        (MNIST, "MNIST", "archive", "zip"),
    ],
)
def test_archives_are_read_in_place(tmp_path, data_dir, source, inside, name, kind):
    archive = shutil.make_archive(tmp_path / name, kind, data_dir, inside)
    assert fingerprint(source, tmp_path) == fingerprint(source, data_dir)
    assert [str(path) for path in tmp_path.iterdir()] == [archive]


def test_fashion_mnist_is_not_taken_for_mnist(tmp_path):
    write_mnist(tmp_path / "FashionMNIST" / "raw")
    with pytest.raises(UserError, match="MNIST was not found"):
        fingerprint(MNIST, tmp_path)


@pytest.mark.parametrize(
    ("source", "files"),
    [
        (MNIST, "train-images-idx3-ubyte"),
        (CIFAR10, "cifar-10-binary.tar.gz"),
        (SVHN, "extra_32x32.mat"),
    ],
)
def test_without_a_network_the_message_says_what_to_put_where(tmp_path, source, files):
    with pytest.raises(UserError, match=f"download failed.*Put.*{files}.*{tmp_path}"):
        source().load(tmp_path, 0)


IMAGES, LABELS = "train-images-idx3-ubyte", "train-labels-idx1-ubyte"


def claiming_two_billion_images(_):
    file = io.BytesIO()
    scipy.io.savemat(file, {"X": np.zeros((32, 32, 3, 7), np.uint8), "y": np.ones((7, 1))})
    return file.getvalue().replace(
        struct.pack("<4i", 32, 32, 3, 7), struct.pack("<4i", 32, 32, 3, 2**31 - 1)
    )


@pytest.mark.parametrize(
    ("source", "name", "damage", "message"),
    [
        (MNIST, IMAGES, lambda content: content[:-5], "truncated"),
        (MNIST, IMAGES, lambda content: b"", "not an IDX file"),
        (MNIST, IMAGES, lambda content: b"<html>Not found</html>", "not an IDX file"),
        (MNIST, IMAGES, lambda content: content[:4] + b"\xff" * 12, "limit of 1 GiB"),
        (MNIST, LABELS, lambda content: idx(np.zeros(3)), "3 labels"),
        (MNIST, LABELS, lambda content: content[:-1] + b"\x0b", "label 11"),
        (CIFAR10, "data_batch_3.bin", lambda content: content[:-5], "truncated"),
        (CIFAR10, "test_batch.bin", lambda content: b"\x63" + content[1:], "label 99"),
        (SVHN, "extra_32x32.mat", lambda content: content[:9000], "damaged|truncated"),
        (SVHN, "test_32x32.mat", lambda content: b"no", "damaged"),
        (SVHN, "extra_32x32.mat", claiming_two_billion_images, "limit of 8 GiB"),
    ],
)
def test_a_damaged_file_is_named(tmp_path, source, name, damage, message):
    {MNIST: write_mnist, CIFAR10: write_cifar10, SVHN: write_svhn}[source](tmp_path)
    (tmp_path / name).write_bytes(damage((tmp_path / name).read_bytes()))
    with pytest.raises(UserError, match=f"{name}.*({message})"):
        fingerprint(source, tmp_path)


def test_a_truncated_gzip_file_or_archive_is_named(tmp_path, data_dir):
    plain = write_mnist(tmp_path) / IMAGES
    plain.with_suffix(".gz").write_bytes(gzip.compress(plain.read_bytes())[:500])
    plain.unlink()
    with pytest.raises(UserError, match=f"{IMAGES}.gz is damaged"):
        fingerprint(MNIST, tmp_path)
    shutil.make_archive(tmp_path / "cifar-10-binary", "gztar", data_dir, "cifar-10-batches-bin")
    archive = tmp_path / "cifar-10-binary.tar.gz"
    archive.write_bytes(archive.read_bytes()[:200_000])
    with pytest.raises(UserError, match=r"cifar-10-binary\.tar\.gz.* is damaged"):
        fingerprint(CIFAR10, tmp_path)


def test_an_incomplete_cifar10_says_what_it_lacks(tmp_path):
    (write_cifar10(tmp_path) / "data_batch_2.bin").unlink()
    with pytest.raises(UserError, match=r"lacks data_batch_2\.bin"):
        fingerprint(CIFAR10, tmp_path)
