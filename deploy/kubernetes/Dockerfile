# From the root of the checkout:
#   docker build -f deploy/kubernetes/Dockerfile -t blast-dask .
# BASE is any image whose python3 is 3.11 or later and has the venv module. One with a C compiler,
# such as python:3.13, also gets the compiled loops, which speed up draws and sparse counts.
ARG BASE=python:3.13-slim
FROM ${BASE}

ARG EXTRAS=anndata,parquet,plot,s3
COPY pyproject.toml hatch_build.py README.md LICENSE /tmp/source/
COPY blast_dask /tmp/source/blast_dask
RUN python3 -m venv /opt/blast-dask \
    && /opt/blast-dask/bin/pip install --no-cache-dir "/tmp/source[${EXTRAS}]" \
    && rm -r /tmp/source \
    && useradd --uid 1000 --create-home blast

ENV PATH=/opt/blast-dask/bin:${PATH} PYTHONUNBUFFERED=1
# A number, so that Kubernetes can verify runAsNonRoot.
USER 1000
WORKDIR /home/blast
CMD ["blast-dask", "--help"]
