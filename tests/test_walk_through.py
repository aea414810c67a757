"""The tutorial and the page on own optimizers, as a user would follow them."""

import re
import shlex
import shutil
import subprocess
import sysconfig

from helpers import ROOT, code_blocks, summary_of, warm_python


def follow(name, tmp_path):
    """Runs its commands, and writes or runs its other blocks. Gives what each has printed."""
    scripts, printed = shlex.quote(sysconfig.get_path("scripts")), []
    warm = f'python() {{ {shlex.quote(warm_python())} "$@"; }}\n'
    warm += "".join(f'alias snvrg-{x}="python {scripts}/snvrg-{x}"\n' for x in ("train", "report"))
    for language, block in code_blocks(f"docs/{name}"):
        if block.startswith("# "):
            path = tmp_path / block.splitlines()[0].removeprefix("# ")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(block)
        elif language != "console":  # which installs
            (tmp_path / "block.py").write_text(block)
            commands = warm + (block if language == "sh" else "python block.py")
            result = subprocess.run(
                ["sh", "-e"], input=commands, cwd=tmp_path, capture_output=True, text=True
            )
            assert result.returncode == 0, result.stdout + result.stderr
            printed.append(result.stdout)
    return printed


def test_the_tutorial_says_what_happens(tmp_path, monkeypatch):
    monkeypatch.setenv("WANDB_MODE", "disabled")
    shutil.copy(ROOT / "train.py", tmp_path)
    first, resumed, _, compared, predicted = follow("tutorial.md", tmp_path)
    assert "1,294 samples" in first
    assert "(23.74 passes)" in first
    assert "(47.48 passes)" in resumed
    assert re.search(r"adam is best, .* is 0\.[234]\d* times that of snvrg", compared)
    assert predicted.endswith("[0 1 2 3 4]\n")
    for name in ("report/index.html", "outputs/fair/report/index.html"):
        assert "snvrg" in (tmp_path / name).read_text()


def test_the_walk_through_compares_stops_early_and_predicts(tmp_path):
    printed = follow("own-optimizer.md", tmp_path)
    finals = [summary_of(folder) for folder in tmp_path.glob("compared/*_final_*")]
    assert [summary["status"] for summary in finals] == ["finished"] * 2
    assert any(summary.get("stopped_by_callback") and summary["passes"] < 10 for summary in finals)
    assert re.search(r"schedulefree: test error \d\.\d%.*\n.*: \[0 1\]\nsnvrg: ", printed[-1])
    assert "schedulefree" in (tmp_path / "compared" / "report" / "index.html").read_text()
