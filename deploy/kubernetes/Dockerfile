# From the root of the clone: docker build -f deploy/kubernetes/Dockerfile -t gipca-dask:local .
FROM python:3.12-slim

ARG EXTRAS=s3
COPY pyproject.toml README.md LICENSE* /source/
COPY gipca_dask /source/gipca_dask
RUN pip install --no-cache-dir "/source[${EXTRAS}]" && rm -r /source

RUN useradd --create-home --uid 1000 gipca
USER 1000
WORKDIR /home/gipca
# This user cannot write beside the installed package, where Numba would keep the compiled kernels.
ENV NUMBA_CACHE_DIR=/tmp/numba
CMD ["gipca", "--help"]
