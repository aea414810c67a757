#!/usr/bin/env bash
# The p2 image's packages, without an image or a K80: they install, their torch has code for sm_37,
# and the tests pass on the CPU. It downloads about 2 GB.
#
#     scripts/check_p2_stack.sh [FOLDER for the environment]
set -euo pipefail
cd "$(dirname "$0")/.."
venv=${1:-.venv-p2}

"${PYTHON:-python3.11}" -m venv "$venv"
"$venv/bin/pip" install --quiet --requirement docker/p2.txt --constraint docker/stacks/p2.txt \
    --editable ".[test]"
"$venv/bin/pip" check

# torch.cuda.get_arch_list() is empty without a GPU, so ask the build itself.
"$venv/bin/python" -c "import torch; print(torch.__version__, torch._C._cuda_getArchFlags())" | grep -w sm_37

"$venv/bin/python" -m pytest -n 2
