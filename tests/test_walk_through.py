"""docs/walk-through.md, as a user would follow it, outside the checkout."""

import re
import shlex
import subprocess
import sysconfig
from pathlib import Path

from helpers import ROOT, summary_of, warm_python


def test_the_walk_through_compares_stops_early_and_predicts(tmp_path):
    script = shlex.quote(str(Path(sysconfig.get_path("scripts"), "snvrg-train")))
    warm = (
        f'python() {{ {shlex.quote(warm_python())} "$@"; }}\nalias snvrg-train="python {script}"\n'
    )
    page = (ROOT / "docs" / "walk-through.md").read_text()
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", page, re.MULTILINE | re.DOTALL):
        if language == "sh":
            result = subprocess.run(
                ["sh", "-e"], input=warm + block, cwd=tmp_path, capture_output=True, text=True
            )
            assert result.returncode == 0, result.stdout + result.stderr
        else:
            path = tmp_path / block.splitlines()[0].removeprefix("# ")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(block)
    finals = [summary_of(folder) for folder in tmp_path.glob("compared/*_final_*")]
    assert [summary["status"] for summary in finals] == ["finished"] * 2
    assert any(summary.get("stopped_by_callback") and summary["passes"] < 10 for summary in finals)
    assert re.search(r"schedulefree: test error \d\.\d%.*\n.*: \[0 1\]\nsnvrg: ", result.stdout)
    assert "schedulefree" in (tmp_path / "compared" / "report" / "index.html").read_text()
