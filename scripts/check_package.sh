#!/usr/bin/env bash
# Install a wheel, and the committed code through a git URL, and use each outside the checkout.
#
#     scripts/check_package.sh .venv/bin/python
#
# The dependencies come from that Python's environment.
set -euo pipefail
python=$("${1:-python}" -c "import sys; print(sys.executable)")
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

"$python" -m build --outdir dist "$root" >/dev/null # builds the wheel from the source archive
mkdir -p mine/optimizer
printf 'defaults: [sgd, _self_]\nname: own\nlr: 0.05\n' >mine/optimizer/own.yaml

for source in dist/*.whl "git+file://$root"; do
    rm -rf site runs report
    "$python" -m pip install --quiet --no-deps --target site "$source"
    export PYTHONPATH="$scratch/site"
    "$python" -c "from snvrg.composition import conf_dir; assert conf_dir().samefile('site/snvrg/conf')"
    test -f site/snvrg/py.typed -a -f site/hydra_plugins/snvrg_sweeper.py
    site/bin/snvrg-train --config-dir mine -m optimizer=snvrg,own passes=2 output_dir=runs \
        wandb.mode=disabled trainer.enable_progress_bar=false | grep "Sweep: 2 finished"
    site/bin/snvrg-report runs --out report
    unset PYTHONPATH
done
