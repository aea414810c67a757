#!/usr/bin/env bash
# Write docker/VARIANT.txt from pyproject.toml and docker/stacks/, with uv (pip install uv).
#
#     scripts/pin_images.sh              keep each pin that still fits
#     scripts/pin_images.sh --upgrade    take the newest versions
set -euo pipefail
cd "$(dirname "$0")/.."
options=("$@")

pin() { # VARIANT STACK [uv's options]
    "${UV:-uv}" pip compile pyproject.toml --quiet --extra joblib \
        --python-version 3.11 --python-platform x86_64-manylinux_2_36 \
        --no-annotate --custom-compile-command scripts/pin_images.sh \
        --constraints "docker/stacks/$2.txt" --output-file "docker/$1.txt" "${@:3}" "${options[@]}"
}

pin p2 p2
pin cuda current

# The CPU's wheels of torch are on PyTorch's own index, and need what PyPI's do, less CUDA.
cp docker/cuda.txt docker/cpu.txt
pin cpu current --excludes <(grep -oE '^(cuda-|nvidia-|triton)[a-z0-9-]*' docker/cuda.txt)
pins=$(sed -E 's/^torch(vision)?==.*/&+cpu/' docker/cpu.txt)
printf '%s\n' "$pins" "--extra-index-url https://download.pytorch.org/whl/cpu" >docker/cpu.txt
