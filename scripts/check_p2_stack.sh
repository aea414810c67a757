#!/usr/bin/env bash
# All that can be checked of the p2 image without Docker or a K80: its pins install, its torch has
# code for sm_37, and the tests and a training run pass on the CPU. It downloads about 2 GB.
#
#     scripts/check_p2_stack.sh [FOLDER for the environment]
set -euo pipefail
cd "$(dirname "$0")/.."
venv=${1:-.venv-p2}

"${PYTHON:-python3.11}" -m venv --clear "$venv"
"$venv/bin/pip" install --quiet --requirement docker/p2.txt --editable ".[test]" lightning==2.3.3
"$venv/bin/pip" check

# torch.cuda.get_arch_list() is empty without a GPU, so ask the build itself.
"$venv/bin/python" -c "import torch; print(torch.__version__, torch._C._cuda_getArchFlags())" | grep -w sm_37

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
"$venv/bin/python" train.py trainer.accelerator=cpu wandb.mode=offline "output_dir=$scratch/run"
"$venv/bin/python" -m pytest -n 2
