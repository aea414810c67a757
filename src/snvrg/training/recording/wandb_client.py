"""What W&B's client would do here, by its own logins, settings files and environment variables."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

from snvrg.errors import UnsupportedVersion, UserError, first_line
from snvrg.training.settings import WandbOptions

PRIVATE: dict[str, Any] = {
    # The system monitor would query a cloud metadata address, even offline.
    "x_disable_stats": True,
    "x_disable_meta": True,
    "x_disable_machine_info": True,
    "x_save_requirements": False,
    "disable_git": True,
    "console": "off",
}
"""Settings under which a run records what we log, and nothing about the machine."""


def agent_run() -> tuple[str, str] | None:
    """The sweep's id and the run's, if `wandb agent` started this process."""
    sweep, run = os.environ.get("WANDB_SWEEP_ID"), os.environ.get("WANDB_RUN_ID")
    return (sweep, run) if sweep and run else None


def preload() -> Any:
    """The client, whose import reads these variables. It is a second quicker before torch's."""
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    os.environ.setdefault("WANDB_SILENT", "true")
    import wandb

    with suppress(ImportError):  # every run needs it, and it searches all modules that are loaded
        import_module("wandb.apis.public")
    for name in PRIVATE.keys() - wandb.Settings.model_fields.keys():
        raise UnsupportedVersion("wandb", f"Settings.{name}")
    return wandb


def client_settings(**overrides: Any) -> Any:
    wandb = preload()
    return wandb.setup(wandb.Settings(**PRIVATE, **overrides)).settings


def logged_in() -> bool:
    """Whether the client has credentials for its server. This neither prompts nor connects."""
    import wandb

    client_settings(mode="online")
    try:
        return wandb.login(prompt=False, verify=False)
    except wandb.Error as error:
        raise UserError(
            f"W&B refuses its credentials ({first_line(error)}). Run `wandb login --relogin`, or "
            "use wandb.mode=offline."
        ) from error


def completed(options: WandbOptions) -> WandbOptions:
    """The options, with the client's choice for each that the user left open."""
    if options.mode == "disabled":
        return options
    try:
        client = client_settings()
    except UserError:
        raise
    except Exception as error:
        raise UserError(
            f"W&B refuses its settings ({' '.join(str(error).split())[:300]}). Correct the WANDB_ "
            "variables, or use wandb.mode=disabled."
        ) from error
    mode: str = options.mode
    if mode == "auto" and client.mode in ("offline", "dryrun", "disabled"):
        mode = "disabled" if client.mode == "disabled" else "offline"
    elif mode != "offline":
        mode = "online" if logged_in() else "offline"
    if options.mode == "online" != mode:
        raise UserError(
            "wandb.mode=online needs a login. Run `wandb login`, set WANDB_API_KEY, or use "
            "wandb.mode=offline."
        )
    theirs = {
        "project": client.project or "snvrg",
        "entity": client.entity,
        "group": client.run_group,
        "name": client.run_name,
        "tags": list(client.run_tags) if client.run_tags else None,
    }
    ours = options.model_dump(exclude_none=True)
    if agent_run():  # the client takes no other project than the sweep's
        ours |= {"project": theirs["project"], "entity": theirs["entity"]}
    return options.model_copy(update={**theirs, **ours, "mode": mode})


@contextmanager
def session(options: WandbOptions, lasting: bool = False) -> Iterator[WandbOptions]:
    """The completed options. Unless it is `lasting`, the client then forgets them."""
    try:
        yield completed(options)
    finally:
        if options.mode != "disabled" and not lasting:
            end_session()


def end_session() -> None:
    import wandb

    # It waits for any upload, and so would the client's exit hook, which it removes first.
    ending = threading.Thread(target=wandb.teardown, daemon=True)
    ending.start()
    ending.join(1)
