"""One rank of a run: the program that `processes.ranks` starts for each device."""

import dataclasses
import json
import os
import sys
import threading
from pathlib import Path

from snvrg.errors import UserError
from snvrg.training.job import execute
from snvrg.training.processes import cluster


def main(scratch: Path) -> None:
    def end_with_the_launcher() -> None:
        os.read(sys.stdin.fileno(), 1)  # returns when the pipe closes
        os._exit(1)

    threading.Thread(target=end_with_the_launcher, daemon=True).start()
    try:
        outcome = execute(*json.loads((scratch / "job.json").read_text()))
    except UserError as error:
        (scratch / f"error-{cluster.rank()}").write_text(str(error))
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(1)
    if os.environ["LOCAL_RANK"] == "0":
        (scratch / "outcome.json").write_text(json.dumps(dataclasses.asdict(outcome)))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
