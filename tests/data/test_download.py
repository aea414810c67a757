"""torchvision's real download code, against a server on loopback."""

import gzip
import hashlib
import io
import multiprocessing
import pickle
import tarfile
import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import torchvision
from tqdm import tqdm

from snvrg.data import cifar10
from snvrg.data.cifar10 import CIFAR10
from snvrg.data.mnist import MNIST
from snvrg.data.svhn import SVHN
from snvrg.errors import UserError

from helpers import cifar_batches

SOURCES = {MNIST: "MNIST/raw/train-images-idx3-ubyte", SVHN: "test_32x32.mat"}
SOURCES[CIFAR10] = "cifar-10-python.tar.gz"
pytestmark = [
    pytest.mark.parametrize("source", SOURCES),
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
]


class Handler(BaseHTTPRequestHandler):
    def do_HEAD(self):
        self.send_response(200)
        self.send_header("Content-Length", str(len(self.server.files[self.path[1:]])))
        self.end_headers()

    def do_GET(self):
        content = self.server.files[self.path[1:]]
        self.server.fetched[self.path] += 1
        self.do_HEAD()
        self.wfile.write(content[: len(content) // 2] if self.server.breaks else content)
        if self.server.breaks == "hangs":
            self.wfile.flush()
            self.server.halfway.set()
            self.rfile.read()  # until the client is gone

    def log_message(self, *_):
        pass


def md5(content):
    return hashlib.md5(content).hexdigest()


@pytest.fixture
def server(data_dir, monkeypatch):
    idx = {f"{p.name}.gz": gzip.compress(p.read_bytes()) for p in data_dir.glob("MNIST/raw/*")}
    mats = {path.name: path.read_bytes() for path in data_dir.glob("*.mat")}
    pickles = {n: pickle.dumps({"data": x, "labels": y.tolist()}) for n, x, y in cifar_batches()}
    meta, archive = pickle.dumps({"label_names": list("0123456789")}), io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w:gz") as tar:
        for name, content in {**pickles, "batches.meta": meta}.items():
            member = tarfile.TarInfo(f"cifar-10-batches-py/{name}")
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files = {**idx, **mats, SOURCES[CIFAR10]: archive.getvalue()}
        server.fetched, server.breaks, server.halfway = Counter(), None, threading.Event()
        server.handle_error = lambda *_: None
        url, theirs = f"http://127.0.0.1:{server.server_port}/", torchvision.datasets
        sums = [[name, md5(content)] for name, content in pickles.items()]
        for owner, name, value in [
            (theirs.MNIST, "mirrors", [url]),
            (theirs.MNIST, "resources", [(name, md5(content)) for name, content in idx.items()]),
            (theirs.SVHN, "split_list", {n[:-10]: [url + n, n, md5(c)] for n, c in mats.items()}),
            (theirs.CIFAR10, "url", url + SOURCES[CIFAR10]),
            (theirs.CIFAR10, "tgz_md5", md5(archive.getvalue())),
            (theirs.CIFAR10, "train_list", sums[:-1]),
            (theirs.CIFAR10, "test_list", sums[-1:]),
            (theirs.CIFAR10, "meta", {**theirs.CIFAR10.meta, "md5": md5(meta)}),
            (cifar10, "OFFICIAL_MD5", dict(sums)),
        ]:
            monkeypatch.setattr(owner, name, value)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def load(source, folder, data_dir):
    expected = source(download=False).load(data_dir, 0).fingerprint()
    assert source().load(folder, 0).fingerprint() == expected


def loading(*arguments):
    tqdm.set_lock(threading.RLock())  # a child that is killed could keep the one that forks share
    process = multiprocessing.get_context("fork").Process(target=load, args=arguments)
    process.start()
    return process


def test_processes_that_start_together_fetch_it_once(server, source, tmp_path, data_dir):
    load(source, tmp_path / "alone", data_dir)
    once, server.fetched = server.fetched, Counter()
    for process in [loading(source, tmp_path / "new" / "data", data_dir) for _ in range(3)]:
        process.join(100)
        assert process.exitcode == 0
    assert server.fetched == once != Counter()


def test_an_interrupted_download_is_fetched_again(server, source, tmp_path, data_dir):
    server.breaks = "closes"
    with pytest.raises(UserError, match="its download failed"):
        source().load(tmp_path, 0)
    server.breaks = "hangs"
    process = loading(source, tmp_path, data_dir)
    assert server.halfway.wait(100)
    process.kill()
    process.join()
    assert all(path.name.startswith(".") for path in tmp_path.iterdir())
    server.breaks = None
    load(source, tmp_path, data_dir)
    assert not any(tmp_path.glob("*.partial"))


@pytest.mark.parametrize("official", [True, False])
def test_half_a_file_is_replaced_only_if_it_is_the_official_ones_start(
    server, source, tmp_path, data_dir, official
):
    load(source, tmp_path / "whole", data_dir)
    whole = (tmp_path / "whole" / SOURCES[source]).read_bytes()
    leftover, half = tmp_path / "cut" / SOURCES[source], whole[:999] + (b"" if official else b"own")
    leftover.parent.mkdir(parents=True)
    leftover.write_bytes(half)
    if official:
        load(source, tmp_path / "cut", data_dir)
    else:
        with pytest.raises(UserError, match=f"{leftover.name} is neither the official file"):
            source().load(tmp_path / "cut", 0)
    assert leftover.read_bytes() == (whole if official else half)
