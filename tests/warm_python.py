"""A stand-in for `python` that starts in milliseconds, as a fork of a process with all imported.

`serve` is that process. The stand-in, `stand_in`, hands it its arguments, environment and open
files, passes signals on, and ends as the fork does. In a fork `sys.executable` is the stand-in too,
so ranks and a launcher's workers start warm as well.
"""

import contextlib
import json
import os
import signal
import socket
import sys

LIBRARIES = (
    *("snvrg.training.trainer", "snvrg.cli.train", "snvrg.analysis.report", "snvrg.kernels.linear"),
    *("torch._dynamo", "torch.distributed.launcher", "sklearn.datasets", "scipy.sparse.linalg"),
    *("matplotlib.backends.backend_agg", "matplotlib.backends.backend_pdf", "wandb"),
)
NO_FIGURES = {
    "snvrg.runs.curves.draw_curves": lambda folder: None,
    "snvrg.analysis.report._draw": lambda *_: {},
}


def remember_plugins():
    """Each new `Trainer` would read the entry points of all installed packages."""
    from functools import cache

    from lightning_fabric.utilities import registry

    if hasattr(registry, "entry_points"):
        registry.entry_points = cache(registry.entry_points)
        registry.entry_points(group="lightning.pytorch.callbacks_factory")


def serve(address):
    """Until its stdin is closed. Its stdout and stderr must be pipes, as the forks' will be."""
    import gc
    import importlib
    import select

    listener = socket.socket(socket.AF_UNIX)
    listener.bind(address)
    listener.listen(64)
    gc.disable()
    for name in LIBRARIES:
        importlib.import_module(name)
    remember_plugins()
    gc.freeze()
    gc.set_threshold(50_000)
    gc.enable()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while select.select([listener, 0], [], [])[0] == [listener]:
        with listener.accept()[0] as connection:
            if os.fork() == 0:
                listener.close()
                _watch(connection)
    os._exit(0)


def _watch(connection):
    """Run one program in a fork, report how it ends, and kill it if its stand-in is killed."""
    import threading

    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    files, lines = socket.recv_fds(connection, 1, 200)[1], connection.makefile("rw")
    request = json.loads(lines.readline())
    if (pid := os.fork()) == 0:
        os.close(connection.detach())
        _run(files, **request)
    for file in files:
        os.close(file)
    print(pid, file=lines, flush=True)

    def end_with_the_stand_in():
        with contextlib.suppress(OSError):
            connection.recv(1)
        with contextlib.suppress(OSError):
            os.kill(pid, signal.SIGKILL)

    threading.Thread(target=end_with_the_stand_in).start()
    with contextlib.suppress(OSError):
        print(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), file=lines, flush=True)
    os._exit(0)


def _run(files, numbers, arguments, environment, folder):
    import atexit
    import fcntl
    import importlib
    import runpy
    import tempfile
    import threading
    import traceback

    apart = [fcntl.fcntl(file, fcntl.F_DUPFD, max(numbers + files) + 1) for file in files]
    for file in files:
        os.close(file)
    for file, number in zip(apart, numbers, strict=True):
        os.dup2(file, number)
        os.close(file)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    for name, nothing in NO_FIGURES.items() if "NO_FIGURES" in environment else ():
        module, _, function = name.rpartition(".")
        setattr(importlib.import_module(module), function, nothing)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    tempfile.tempdir, sys.executable, sys.orig_argv, status = None, arguments[0], arguments, 0
    first, *rest = (each for n, each in enumerate(arguments[1:]) if (n, each) != (0, "-u"))
    place = folder if first == "-m" else os.path.dirname(os.path.abspath(first))
    sys.path[:1] = [place, *filter(None, environment.get("PYTHONPATH", "").split(os.pathsep))]
    try:
        sys.argv = rest if first == "-m" else [first, *rest]
        if first == "-m":
            runpy._run_module_as_main(rest[0])
        else:
            runpy.run_path(first, run_name="__main__")
    except SystemExit as stopped:
        if not isinstance(status := stopped.code or 0, int):
            status = print(status, file=sys.stderr) or 1
    except BaseException:
        status = traceback.print_exc() or 1
    threading._shutdown()
    atexit._run_exitfuncs()
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError):
            stream.flush()
    os._exit(status)  # taking the modules apart would take a second


def stand_in(address, python, *arguments):
    # Small programs need no help, and submitit's names its job after its own process.
    if "-c" in arguments[:3] or "submitit.local._local" in arguments:
        os.execv(sys.executable, [sys.executable, *arguments])
    listed = map(int, os.listdir("/proc/self/fd"))
    numbers = [n for n in listed if os.path.exists(f"/proc/self/fd/{n}")]
    connection = socket.socket(socket.AF_UNIX)
    connection.connect(address)
    socket.send_fds(connection, [b"."], numbers)
    request = {"numbers": numbers, "arguments": [python, *arguments], "folder": os.getcwd()}
    lines = connection.makefile("rw")
    print(json.dumps(request | {"environment": dict(os.environ)}), file=lines, flush=True)
    pid = int(lines.readline())
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR2):
        signal.signal(number, lambda number, _: os.kill(pid, number))
    if (status := int(lines.readline())) < 0:
        with contextlib.suppress(OSError):  # SIGKILL has no handler
            signal.signal(-status, signal.SIG_DFL)
        signal.raise_signal(-status)
    os._exit(status)


if __name__ == "__main__":
    serve(sys.argv[1]) if len(sys.argv) == 2 else stand_in(*sys.argv[1:])
