"""Features of pretrained models, with labels, for linear probes. They are kept in a folder.

    python scripts/benchmarks/probes.py DATA_DIR    # computes them all, in about ten minutes

The models come from the Hugging Face hub. The images are CIFAR-10's. The texts are lines of
Python's standard library, and a line's label is the module or package that it is from.
"""

import sys
import sysconfig
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from snvrg.data.cifar10 import CIFAR10

DINO_IMAGES, LINES, LEAST_CHARACTERS = 20_000, 25_000, 40
MEAN, DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)  # ImageNet's
NOT_MODULES = {"site-packages", "test", "tests", "idle_test", "encodings"}
Arrays = dict[str, np.ndarray]


def _images(data_dir: Path, count: int, side: int) -> tuple[Iterator[Tensor], np.ndarray]:
    train = CIFAR10(download=False).load(data_dir, 0).train
    mean, deviation = (torch.tensor(each)[:, None, None] for each in (MEAN, DEVIATION))
    batches = torch.tensor(train.inputs[:count]).permute(0, 3, 1, 2).split(100)
    scaled = (functional.interpolate(each / 255, side, mode="bilinear") for each in batches)
    return ((each - mean) / deviation for each in scaled), train.targets[:count]


def _resnet18(data_dir: Path) -> Arrays:
    """Labels of 100 and 1,000 classes are model-labelled: drawn from the network's own softmax."""
    import timm

    network = timm.create_model("resnet18.a1_in1k", pretrained=True).eval()
    batches, labels = _images(data_dir, 50_000, 64)
    X = torch.cat([network.forward_features(each).mean((2, 3)) for each in batches])
    scores = network.fc(X - X.mean(0))
    commonest = scores.argmax(1).bincount(minlength=1000).argsort(descending=True, stable=True)
    found, random = {"X": X.numpy(), "10": labels}, torch.Generator().manual_seed(0)
    for classes in (100, 1000):
        drawn = torch.multinomial(scores[:, commonest[:classes]].softmax(1), 1, generator=random)
        found[str(classes)] = drawn[:, 0].numpy()
    return found


def _dinov2(data_dir: Path) -> Arrays:
    from transformers import AutoModel

    network = AutoModel.from_pretrained("facebook/dinov2-small")
    batches, labels = _images(data_dir, DINO_IMAGES, 56)
    return {"X": torch.cat([network(each).pooler_output for each in batches]).numpy(), "10": labels}


def _library_lines() -> list[list[str]]:
    """Those of each module or package, the largest first."""
    root, lines = Path(sysconfig.get_paths()["stdlib"]), defaultdict(dict)
    for top in sorted(root.iterdir()):
        if top.name in NOT_MODULES:
            continue
        for path in sorted(top.rglob("*.py")) if top.is_dir() else [top]:
            if path.suffix == ".py" and NOT_MODULES.isdisjoint(path.relative_to(root).parts):
                own = map(str.strip, path.read_text("utf-8", "replace").splitlines())
                lines[top.name] |= {line: None for line in own if len(line) >= LEAST_CHARACTERS}
    return sorted(map(list, lines.values()), key=len, reverse=True)


def _minilm(classes: int) -> Arrays:
    from transformers import AutoModel, AutoTokenizer

    name = "sentence-transformers/all-MiniLM-L6-v2"
    network, tokenizer = AutoModel.from_pretrained(name), AutoTokenizer.from_pretrained(name)
    pairs = [(line, label) for label, own in enumerate(_library_lines()[:classes]) for line in own]
    chosen = np.random.default_rng(0).permutation(len(pairs))[:LINES]
    parts = []
    for places in np.array_split(chosen, len(chosen) // 100):
        texts = [pairs[place][0] for place in places]
        tokens = tokenizer(texts, padding=True, truncation=True, max_length=20, return_tensors="pt")
        mask = tokens["attention_mask"][..., None]
        parts.append((network(**tokens).last_hidden_state * mask).sum(1) / mask.sum(1))
    return {"X": torch.cat(parts).numpy(), str(classes): np.array([pairs[i][1] for i in chosen])}


_SOURCES: dict[str, tuple[str, Callable[[Path], Arrays]]] = {
    "resnet18-10": ("resnet18", _resnet18),
    "dinov2-10": ("dinov2", _dinov2),
    "minilm-10": ("minilm-10", lambda _: _minilm(10)),
    "resnet18-100": ("resnet18", _resnet18),
    "minilm-100": ("minilm-100", lambda _: _minilm(100)),
    "resnet18-1000": ("resnet18", _resnet18),
}
NAMES = [f"{name}{form}" for name in _SOURCES for form in ("", "-unit")]


def probe(name: str, data_dir: Path) -> tuple[np.ndarray, np.ndarray]:
    """Its features in float32, as they are or with rows of unit length, and labels from 0."""
    plain = name.removesuffix("-unit")
    file, compute = _SOURCES[plain]
    path = data_dir / "probes" / f"{file}.npz"
    if not path.exists():
        with torch.no_grad():
            arrays = compute(data_dir)
        path.parent.mkdir(exist_ok=True)
        np.savez(path, **arrays)
    with np.load(path) as stored:
        X, labels = stored["X"], stored[plain.rpartition("-")[2]]
    if name != plain:
        X /= np.linalg.norm(X, axis=1, keepdims=True)
    return X, np.unique(labels, return_inverse=True)[1]


if __name__ == "__main__":
    for each in _SOURCES:
        features, y = probe(each, Path(sys.argv[1]))
        print(f"{each}: {features.shape}, {y.max() + 1} classes", flush=True)
