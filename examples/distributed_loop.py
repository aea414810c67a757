"""SNVRG under DistributedDataParallel: torchrun --nproc-per-node 3 examples/distributed_loop.py

Every rank draws the same batch and takes its share. The result is that of one process.
"""

import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.parallel import DistributedDataParallel

from snvrg import SNVRG, NestedBatchSampler, NestedSchedule

dist.init_process_group("gloo")
rank, ranks = dist.get_rank(), dist.get_world_size()
torch.manual_seed(0)
pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
pixels = pixels / 16
model = DistributedDataParallel(nn.Linear(64, 10).double(), gradient_as_bucket_view=True)

schedule = NestedSchedule(batch_sizes=(256, 32, 2), loop_lengths=(4, 2))
optimizer = SNVRG(model, lr=0.2, schedule=schedule)

for batch in NestedBatchSampler(len(labels), schedule, seed=0):

    def closure(batch=batch):
        share = batch[rank::ranks]  # uneven, and empty on some ranks if the batch is small
        # DDP averages over the ranks, so this weight gives the mean over the whole batch.
        loss = (
            cross_entropy(model(pixels[share]), labels[share], reduction="sum") * ranks / len(batch)
        )
        loss.backward()
        return loss

    optimizer.step(closure)

if rank == 0:
    print(f"loss {cross_entropy(model.module(pixels), labels):.12f}")
dist.destroy_process_group()
