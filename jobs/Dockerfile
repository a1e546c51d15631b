# From the top of the clone: docker build --file jobs/Dockerfile --tag pc-rllib .
# Not built or run by this project's tests, which have no Docker engine.
FROM python:3.11-slim

# SUMO's wheels link against these. KubeRay's health probes use wget.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libatomic1 libexpat1 libgl1 libx11-6 libxext6 libxrender1 wget \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/pc-rllib
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY pc_rllib pc_rllib
COPY rllib_configs rllib_configs
COPY sumo_assets sumo_assets
RUN pip install --no-cache-dir --constraint constraints.txt .
COPY jobs jobs

RUN useradd --create-home ray
USER ray
WORKDIR /home/ray
# Without this file Ray asks cloud metadata services where it is running.
RUN echo '{}' > ray_bootstrap_config.yaml
ENV RAY_USAGE_STATS_ENABLED=0 OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
