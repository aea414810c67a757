"""One rank of a run: the program that `launch.launcher` starts for each device."""

import dataclasses
import json
import os
import signal
import sys
import threading
from pathlib import Path

from snvrg.errors import UserError
from snvrg.training.launch import cluster
from snvrg.training.run import train


def _obey_launcher(pipe: int) -> None:
    """Each byte is a signal to raise. The pipe closes when the launcher has died."""
    while number := os.read(pipe, 1):
        signal.raise_signal(number[0])
    os._exit(1)


def main(scratch: Path) -> None:
    # Apart from stdin: on Windows, a library that looks at it as it loads would wait for our read.
    pipe = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    threading.Thread(target=_obey_launcher, args=(pipe,), daemon=True).start()
    try:
        config, given, slot = json.loads((scratch / "job.json").read_text())
        outcome = train(config, given, slot=slot)
    except UserError as error:
        (scratch / f"error-{cluster.rank()}").write_text(str(error))
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(1)
    if os.environ["LOCAL_RANK"] == "0":
        (scratch / "outcome.json").write_text(json.dumps(dataclasses.asdict(outcome)))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
