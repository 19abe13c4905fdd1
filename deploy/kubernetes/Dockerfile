# From the root of the clone: docker build -f deploy/kubernetes/Dockerfile -t gipca-dask:local .
FROM python:3.12-slim

ARG EXTRAS=s3
COPY pyproject.toml README.md LICENSE* /source/
COPY gipca_dask /source/gipca_dask
RUN pip install --no-cache-dir "/source[${EXTRAS}]" && rm -r /source

# Compile the kernels once, and not in every pod. Numba reads a cache only if it can also write there, and a
# cluster may run the image as any user.
ENV NUMBA_CACHE_DIR=/var/cache/gipca
RUN gipca warm-up --quiet && chmod -R a+rwX "$NUMBA_CACHE_DIR"

RUN useradd --create-home --uid 1000 gipca
USER 1000
WORKDIR /home/gipca
CMD ["gipca", "--help"]
