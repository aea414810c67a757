"""Why a job failed: through its settings, or through the machine that ran it.

Only the first kind says anything about an optimizer. A run is a function of its settings, so a
failure that they cause comes again when the job is tried again.
"""

import re
from collections.abc import Iterator

from snvrg.errors import Damaged

_OF_THE_MACHINE = re.compile(
    r"out of memory|can't allocate memory|not enough memory|bad_alloc"
    r"|CUDA error|CUBLAS_STATUS_|CUDNN_STATUS_(?!NOT_SUPPORTED|BAD_PARAM)|NCCL error"
    r"|DataLoader worker .* (killed|exited)|No space left|file write failed"
)
"""torch raises a plain `RuntimeError` for these."""


def is_of_the_machine(error: BaseException) -> bool:
    """Whether the disk, the memory, a damaged file or the GPU is behind this error."""
    for cause in _causes(error):
        if isinstance(cause, OSError | MemoryError | Damaged):
            return True
        if isinstance(cause, RuntimeError) and _OF_THE_MACHINE.search(str(cause)):
            return True
    return False


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__
