"""SNVRG under other libraries, each of which must be installed.

python examples/hosts.py automatic | fabric | accelerate | skorch | compiled
torchrun --nproc-per-node 2 examples/hosts.py fsdp2 | accelerate
"""

import sys
from functools import partial

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from snvrg import SNVRG, NestedBatchSampler, NestedSchedule, at_reference_point

SCHEDULE, EPOCHS = NestedSchedule.geometric(256, ratio=4, levels=2), 4
pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
pixels = pixels.float() / 16


def loader(optimizer, ranks=1):
    sampler = NestedBatchSampler(len(labels), SCHEDULE, optimizer=optimizer, num_replicas=ranks)
    return DataLoader(TensorDataset(pixels, labels), batch_sampler=sampler)


def train(model, optimizer, batches, backward=torch.Tensor.backward):
    def closure(x, y):
        loss = cross_entropy(model(x), y)
        backward(loss)
        return loss

    for _ in range(EPOCHS):
        for x, y in batches:
            optimizer.step(partial(closure, x, y))


def automatic(model):
    """Lightning's automatic optimization, in which `training_step` is the closure."""
    import pytorch_lightning as pl

    class Classifier(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = model

        def configure_optimizers(self):
            return SNVRG(self, 0.1, SCHEDULE, max_grad_norm=5.0)  # not gradient_clip_val

        def train_dataloader(self):
            return loader(self.optimizers())

        def training_step(self, batch):
            loss = cross_entropy(self.model(batch[0]), batch[1])
            if not at_reference_point():
                self.log("train_loss", loss, on_epoch=True, logger=False)
            return loss

    trainer = pl.Trainer(max_epochs=EPOCHS, devices=1, logger=False, enable_checkpointing=False)
    trainer.fit(Classifier())
    return trainer.optimizers[0]


def fabric(model):
    from lightning import Fabric

    host = Fabric(accelerator="cpu")
    model, optimizer = host.setup(model, SNVRG(model, 0.1, SCHEDULE))
    batches = loader(optimizer, host.world_size)
    batches = host.setup_dataloaders(batches, use_distributed_sampler=False)
    train(model, optimizer, batches, host.backward)
    return optimizer


def accelerate(model):
    from accelerate import Accelerator

    host, optimizer = Accelerator(cpu=True), SNVRG(model, 0.1, SCHEDULE)
    model, prepared = host.prepare(model, optimizer)  # not the loader: the sampler shards it
    train(model, prepared, loader(prepared, host.num_processes), host.backward)
    return optimizer


def skorch(model):
    from skorch import NeuralNet
    from skorch.utils import FirstStepAccumulator

    class CurrentPoint(FirstStepAccumulator):
        def store_step(self, step):  # or skorch would report the loss at the reference point
            if not at_reference_point():
                super().store_step(step)

    class Net(NeuralNet):
        def get_train_step_accumulator(self):
            return CurrentPoint()

    def batches(dataset, **_):
        sampler = NestedBatchSampler(len(dataset), SCHEDULE, optimizer=net.optimizer_)
        return DataLoader(dataset, batch_sampler=sampler)

    net = Net(model, nn.CrossEntropyLoss, SNVRG, lr=0.1, max_epochs=EPOCHS, train_split=None)
    net.set_params(optimizer__schedule=SCHEDULE, iterator_train=batches)
    return net.fit(pixels, labels).optimizer_


def compiled(model):
    optimizer = SNVRG(model, 0.1, SCHEDULE)
    train(torch.compile(model, dynamic=True), optimizer, loader(optimizer))
    return optimizer


def fsdp2(model):
    import torch.distributed as dist
    from torch.distributed.fsdp import fully_shard

    dist.init_process_group("gloo")
    fully_shard(model, mesh=dist.init_device_mesh("cpu", (dist.get_world_size(),)))
    optimizer = SNVRG(model, 0.1, SCHEDULE)
    train(model, optimizer, loader(optimizer, dist.get_world_size()))
    return optimizer


if __name__ == "__main__":
    hosts = {f.__name__: f for f in (automatic, fabric, accelerate, skorch, compiled, fsdp2)}
    if len(sys.argv) != 2 or sys.argv[1] not in hosts:
        sys.exit(__doc__)
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
    cost = hosts[sys.argv[1]](network).gradient_evaluations
    error = (network(pixels).argmax(1) != labels).float().mean()
    print(f"{cost} gradient evaluations, training error {error:.3f}")
