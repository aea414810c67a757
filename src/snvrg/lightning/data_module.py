"""What `NestedDataModule` does, for either of Lightning's packages."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from snvrg.batches.pipeline import CHUNK_SIZE
from snvrg.batches.readers import LazyReader, Reader
from snvrg.data.user_dataset import UserSplit
from snvrg.lightning.loader import InOrder, NestedLoader
from snvrg.optim.checks import whole
from snvrg.optim.ranks import ranks
from snvrg.optim.sampler import NestedBatchSampler, Sampler, SweepSampler
from snvrg.optim.schedule import Schedule

if TYPE_CHECKING:
    from pytorch_lightning import LightningDataModule as Base
else:
    Base = object


class NestedDataModuleBase(Base):
    """A LightningDataModule whose training batches follow a schedule.

    Each step's batch is a function of the seed and the step, and so are the dataset's random
    transforms. Under DDP each rank loads only its share.

    Args:
        train: a map-style dataset.
        schedule: the optimizer's. For an ordinary optimizer, a batch size: each epoch is then one
            sweep over a new shuffle.
        seed: of the batches, and of the random numbers that a step draws.
        val, test: map-style datasets, read in order and without padding.
        chunk_size: the most samples that are loaded and evaluated at once.
        collate_fn: as for a `DataLoader`, and so are the other `options`, such as `num_workers`.

    Examples:
        >>> from snvrg import NestedSchedule
        >>> from snvrg.lightning.standalone import NestedDataModule
        >>> data = NestedDataModule(range(16), NestedSchedule.geometric(16, ratio=4, levels=1))
        >>> len(data.train_dataloader())  # the steps of an epoch
        4
    """

    def __init__(
        self,
        train: Any,
        schedule: Schedule | int | Sampler,
        seed: int = 0,
        val: Any = None,
        test: Any = None,
        *,
        chunk_size: int = CHUNK_SIZE,
        collate_fn: Callable[[list[Any]], Any] | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        self.seed, self.chunk_size = whole("seed", seed, 0), whole("chunk_size", chunk_size)
        if taken := options.keys() & {"batch_size", "shuffle", "sampler", "drop_last"}:
            raise TypeError(f"The schedule decides the batches, so leave out {taken.pop()}.")
        self._options = options

        def reader(name: str, dataset: Any, seed: int) -> Any:
            if dataset is None or isinstance(dataset, Reader):
                return dataset
            if not (hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")):
                raise TypeError(
                    f"{name} needs __len__ and __getitem__: batches are drawn by index."
                )
            return LazyReader(UserSplit(dataset, collate_fn), seed)

        self._train = reader("train", train, self.seed)
        self._val, self._test = reader("val", val, 0), reader("test", test, 0)
        self.size: int | None = len(train)
        if isinstance(schedule, Schedule):
            schedule = NestedBatchSampler(len(train), schedule, self.seed)
        elif isinstance(schedule, int):
            schedule = SweepSampler(len(train), whole("The batch size", schedule), self.seed)
        self.sampler = schedule

    def train_dataloader(self) -> NestedLoader:
        return NestedLoader(
            self._train, self.sampler, self.chunk_size, self.seed, self.size, **self._options
        )

    def val_dataloader(self) -> Any:
        return self._in_order(self._val)

    def test_dataloader(self) -> Any:
        return self._in_order(self._test)

    def _in_order(self, reader: Reader | None) -> Any:
        if reader is None:
            return []
        sampler = InOrder(len(reader), self.chunk_size * ranks())
        return NestedLoader(reader, sampler, None, 0, len(reader), **self._options)
