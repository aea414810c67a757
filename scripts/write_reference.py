"""Write docs/settings.md from the settings' classes and from the files in conf/.

python scripts/write_reference.py
"""

import inspect
import json
import re
from collections import defaultdict
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import yaml
from hydra.utils import get_object

from snvrg.data.user_dataset import UserSource
from snvrg.options import Options
from snvrg.sweeps.tuning import Tuning
from snvrg.training import settings
from snvrg.training.decay import Scheduler
from snvrg.training.methods.third_party import ThirdParty

ROOT = Path(__file__).parents[1]
PAGE, CONF = ROOT / "docs" / "settings.md", ROOT / "conf"
GROUPS = {
    "optimizer": ThirdParty,
    "dataset": UserSource,
    "model": None,
    "loss": None,
    "decay": Scheduler,
}
"""Each with the class that takes a user's own `_target_`."""
SECTIONS = {
    "": settings.Settings,
    "trainer.": settings.TrainerOptions,
    "wandb.": settings.WandbOptions,
    "augment.": settings.AugmentOptions,
    "sweep.": Tuning,
}
NO_SETTINGS = {"config", "objects", "quiet", "target", "trainer", "wandb", "augment", *GROUPS}
OPENING = """# Settings

<!-- scripts/write_reference.py writes this page. Edit the settings' docstrings, or conf/. -->

Give a setting on the command line, as in `python train.py optimizer=adam optimizer.lr=0.01`.
`python train.py --cfg job` prints the values that a command would use. `resume=FOLDER`
[continues a run](training.md#stopping-and-resuming), `sweep=NAME` starts
[a ready-made sweep](comparing.md#ready-made-sweeps), and `launcher=NAME`
[runs its jobs elsewhere](scaling.md#any-sweep-on-several-cores-or-a-cluster).

A dataset may change the default model, loss, [decay](training.md#the-decay), budget and step sizes.
[`sweep=fair`](comparing.md) has a cosine decay and 10 passes, and [its own defaults](#sweep).
"""


def entries(kind: type[Options]) -> dict[tuple[str, ...], str]:
    """Its settings' meanings, each from the `Attributes:` of the nearest class that lists it."""
    left, found = set(kind.model_fields) - NO_SETTINGS, {}
    for base in kind.__mro__:
        section = inspect.cleandoc(base.__doc__ or "").partition("Attributes:\n")[2]
        for listed, text in re.findall(r"^ {4}(\w[\w, ]*): (.*(?:\n {8}.*)*)", section, re.M):
            if names := tuple(name for name in listed.split(", ") if name in left):
                found[names] = sentence(" ".join(text.split())) + choices(kind, names)
                left -= set(names)
    if left:
        raise LookupError(f"The docstring of {kind.__name__} does not explain {sorted(left)}.")
    return found


def choices(kind: type[Options], names: tuple[str, ...]) -> str:
    text = ""
    for name in names:
        annotation = kind.model_fields[name].annotation
        parts = [annotation] if get_origin(annotation) is Literal else get_args(annotation)
        if parts and all(get_origin(each) is Literal or each is type(None) for each in parts):
            *words, last = (code(word) for each in parts for word in get_args(each))
            subject = code(name) if len(names) > 1 else "It"
            text += f" {subject} is {', '.join(words)} or {last}." * bool(words)
    return text


def code(value: Any) -> str:
    return "`" + json.dumps(value, separators=(",", ":"), default=str).replace('"', "") + "`"


def sentence(text: str) -> str:
    starts_with_a_word = re.match(r"(?!torch|false|true)[a-z]{2,}\b|a\b", text)
    return (text[0].upper() + text[1:] if starts_with_a_word else text).removesuffix(".") + "."


def table(*rows: tuple[str, ...]) -> str:
    head, *body = ("| " + " | ".join(row) + " |" for row in rows)
    return "\n".join([head, "| --- " * len(rows[0]) + "|", *body]) + "\n"


def read_choice(path: Path) -> dict[str, Any]:
    """Its values, over those of any file of its group that it builds on."""
    content = yaml.safe_load(path.read_text("utf-8"))
    bases = [each for each in content.pop("defaults", ()) if isinstance(each, str)]
    inherited = read_choice(path.with_stem(bases[0])) if bases else {}
    return inherited | content.get(path.parent.name, content)


def some(chosen: list[str], everyone: list[str]) -> str:
    others = [each for each in everyone if each not in chosen]
    if not others:
        return "all"
    return f"all but {', '.join(others)}" if 2 * len(others) < len(chosen) else ", ".join(chosen)


def group_section(group: str) -> str:
    rows, keys, own = [], defaultdict(list), GROUPS[group]
    for path in sorted((CONF / group).glob("*.yaml")):
        values, text = read_choice(path), path.read_text("utf-8")
        target, _ = get_object(values.pop("_target_")), values.pop("name")
        shown = (f"`{k}={code(v)[1:]}" for k, v in values.items() if v not in (None, []))
        summary = " ".join(re.findall(r"^# (?!@)(.*)", text, re.M))
        rows.append((code(path.stem), summary, " ".join(s for s in shown if "${" not in s)))
        if inspect.isclass(target) and issubclass(target, Options):
            found = entries(target)
        else:
            found = {(k,): sentence(v) for k, v in re.findall(r"^ *(\w+): .*  # (.*)", text, re.M)}
            if own is ThirdParty:  # torch's optimizers are built as a user's are
                found |= entries(own)
        for key in found.items():
            keys[key].append(code(path.stem))
    everyone = [row[0] for row in rows]
    if own:
        everyone.append("your own")
        for key in entries(own).items():
            keys[key].append("your own")
    order = sorted(keys, key=lambda key: (-len(keys[key]), keys[key]))
    listed = [(", ".join(map(code, key[0])), key[1], some(keys[key], everyone)) for key in order]
    for number in range(len(listed) - 1, 0, -1):
        if len(keys[order[number]]) > 2 and keys[order[number]] == keys[order[number - 1]]:
            listed[number] = (*listed[number][:2], "the same")
    heads = (f"`{group}=`", "What it is", "Its defaults"), (f"`{group}.`", "Meaning", "For")
    return f"## `{group}`\n\n{table(heads[0], *rows)}\n{table(heads[1], *listed)}"


def plain_section(prefix: str, kind: type[Options]) -> str:
    defaults = yaml.safe_load((CONF / "config.yaml").read_text("utf-8"))
    defaults = defaults[prefix[:-1]] if prefix else defaults
    if kind is Tuning:
        defaults |= yaml.safe_load((CONF / "sweep" / "fair.yaml").read_text("utf-8"))["sweep"]
    rows = []
    for names, text in entries(kind).items():
        fields = (kind.model_fields[name].get_default(call_default_factory=True) for name in names)
        values = list(map(defaults.get, names, fields))
        shown = ", ".join(map(code, values)) if any(each is not None for each in values) else ""
        rows.append((", ".join(map(code, names)), shown, text))
    title, head = (f"`{prefix[:-1]}`", f"`{prefix}`") if prefix else ("The run", "Key")
    column = "In `sweep=fair`" if kind is Tuning else "Default"
    return f"## {title}\n\n" + table((head, column, "Meaning"), *rows)


def page() -> str:
    first, *others = (plain_section(prefix, kind) for prefix, kind in SECTIONS.items())
    return "\n".join([OPENING, first, *map(group_section, GROUPS), *others])


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
