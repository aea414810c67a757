# docker build --build-arg VARIANT=cpu -t snvrg:cpu .
#
#   cpu    no GPU, and a much smaller image
#   cuda   GPUs from Turing on (the default)
#   p2     the Tesla K80 of AWS p2
#
# A variant's packages are in docker/VARIANT.txt, which scripts/pin_images.sh writes. torch's wheels
# bring their own CUDA libraries.
FROM python:3.11.7-slim-bookworm

ARG VARIANT=cuda
ENV PIP_NO_CACHE_DIR=1 \
    PYTHONUNBUFFERED=1 \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility

# On a GPU, torch hands some operators to Triton, which compiles a C launcher at run time.
# hadolint ignore=DL3008
RUN if [ "${VARIANT}" = cuda ]; then \
        apt-get update \
        && apt-get install --yes --no-install-recommends gcc libc6-dev \
        && rm -rf /var/lib/apt/lists/*; \
    fi

WORKDIR /opt/snvrg
COPY docker/${VARIANT}.txt docker/
RUN pip install --requirement "docker/${VARIANT}.txt"

COPY pyproject.toml README.md LICENSE ./
COPY conf/ conf/
COPY src/ src/
# hadolint ignore=DL3013
RUN pip install --no-deps . \
    && pip check \
    && useradd --create-home --uid 1000 snvrg \
    && install --directory --owner snvrg /home/snvrg/data /home/snvrg/outputs

# train.py's default data_dir and output_dir are below the working directory. The W&B key is read
# from WANDB_API_KEY at run time, and is never part of the image.
USER 1000
WORKDIR /home/snvrg
VOLUME ["/home/snvrg/data", "/home/snvrg/outputs"]

# Caches go to the volume of the outputs, so only the first container compiles Numba's loops. They
# cannot be part of the image, because they are compiled for the processor that runs them.
ENV XDG_CACHE_HOME=/home/snvrg/outputs/.cache \
    NUMBA_CACHE_DIR=/home/snvrg/outputs/.cache/numba

# The exec form makes the trainer process 1, so that `docker stop` reaches it.
STOPSIGNAL SIGTERM
ENTRYPOINT ["snvrg-train"]
