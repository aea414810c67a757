"""The memory that a sweep takes, and that it may take."""

import weakref

import numpy as np
import pytest
import torch
from torch import nn

import snvrg
from snvrg.sweeps import array_pickle, capacity

import user_parts

X = torch.randn(1000, 100, generator=torch.Generator().manual_seed(0))
Y = (X[:, 0] > 0).long()
TOKENS = torch.arange(50_000)


def sent(objects, folder, most_bytes=1e9):
    """What arrives, and the size of what was sent."""
    path = folder / "payload"
    with path.open("wb") as stream:
        array_pickle.dump(objects, stream, most_bytes)
    with path.open("rb") as stream:
        return array_pickle.load(stream), path.stat().st_size


@pytest.mark.parametrize("kind", [torch.Tensor.clone, torch.Tensor.numpy], ids=["torch", "numpy"])
@pytest.mark.parametrize(
    ("whole", "views", "size"),
    [
        (X, list, 400_000),
        (X, lambda x: list(x.T), 400_000),
        (X, lambda x: [x[::10], x[3:7]], 400_000),
        (X, lambda x: [x[:, 3]], 4_000),
        (X, lambda x: list(x[::50]), 8_000),
        (TOKENS, lambda t: [t[n : n + 2000] for n in range(0, 48_000, 100)], 400_000),
    ],
    ids=["rows", "columns", "mixed", "one column", "a few rows", "windows"],
)
def test_views_are_sent_at_their_size(tmp_path, kind, whole, views, size):
    objects = views(kind(whole))
    arrived, sent_size = sent(objects, tmp_path, most_bytes=size)
    assert sent_size < 1.2 * size + 1000
    for one, other in zip(objects, arrived, strict=True):
        assert type(one) is type(other) and one.dtype == other.dtype and np.array_equal(one, other)
    with pytest.raises(MemoryError):
        sent(objects, tmp_path, most_bytes=size / 20)


def test_other_layouts_and_kinds_arrive_as_they_were(tmp_path):
    table = np.arange(24.0).reshape(4, 6)
    arrays = [
        *(table[::-1, ::-2], table.T, np.broadcast_to(table[0], (3, 6)), np.empty((0, 3))),
        *(np.array(["a", "bc"]), np.array([None, 1]), np.zeros(2, "i1,f8"), np.array(2.5)),
    ]
    tensors = [X.bfloat16()[1], Y[0], Y > 0, Y.expand(3, -1), X.to_sparse(), X.cfloat().conj()]
    layer = nn.Linear(3, 2)
    (arrays_, tensors_, layer_, twice), _ = sent((arrays, tensors, layer, [Y, Y, Y[:5]]), tmp_path)
    for one, other in zip(arrays, arrays_, strict=True):
        np.testing.assert_array_equal(one, other, strict=True)
    torch.testing.assert_close(tensors, tensors_, rtol=0, atol=0)
    assert isinstance(layer_.weight, nn.Parameter) and layer_.weight.equal(layer.weight)
    assert layer_.weight.untyped_storage().nbytes() == 24
    twice[2].fill_(7)
    assert twice[0] is twice[1] and twice[0][4] == 7


def test_no_model_of_a_comparison_outlives_its_job(tmp_path):
    alive, counts = weakref.WeakSet(), []

    def network():
        counts.append(len(alive))
        model = nn.Linear(4, 3)
        model.itself = [model]
        alive.add(model)
        return model

    settings = {"sweep.workers": 1, "sweep.max_trials": 3, "optimizer.batch_size": 32}
    data = user_parts.splits()
    snvrg.compare(network, data, ["sgd"], 1, seeds=[1], settings=settings, output_dir=tmp_path)
    assert len(counts) > 4 and not any(counts) and not alive


@pytest.mark.parametrize(
    ("own", "files"),
    [
        (None, {"memory.max": "1000\n", "memory.stat": "anon 300\nfile 600\n"}),
        (
            "0::/slurm/job_7/step_0/task_0\n",
            {
                "slurm/job_7/memory.max": "1000\n",
                "slurm/job_7/memory.stat": "anon 200\nshmem 100\nfile 600\n",
                "slurm/job_7/step_0/task_0/memory.max": "max\n",
                "slurm/job_8/memory.max": "10\n",
            },
        ),
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/uid_1/job_7/step_0\n0::/\n",
            {
                "memory/slurm/uid_1/job_7/memory.limit_in_bytes": "1000\n",
                "memory/slurm/uid_1/job_7/memory.stat": "rss 0\ntotal_rss 300\ntotal_cache 600\n",
                "memory/slurm/uid_1/job_7/step_0/memory.limit_in_bytes": "9223372036854771712\n",
                "memory/slurm/uid_1/job_7/step_0/memory.stat": "total_rss 300\n",
            },
        ),
        (
            "4:memory:/docker/0123\n",
            {"memory/memory.limit_in_bytes": "1000\n", "memory/memory.stat": "total_rss 300\n"},
        ),
    ],
    ids=["Docker", "Slurm", "Slurm, version 1", "Docker, version 1"],
)
def test_a_cgroups_limit_bounds_the_memory(tmp_path, monkeypatch, own, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    if own:
        (tmp_path / "own").write_text(own)
    monkeypatch.setattr(capacity, "_CGROUP", tmp_path)
    monkeypatch.setattr(capacity, "_OWN_CGROUPS", tmp_path / "own")
    assert capacity.free_memory() == 700
