# From the project's root:  docker build -f deploy/Dockerfile -t sparseap .
FROM python:3.11-slim

# Compiled kernels are cached per processor type, so name one that all the nodes can run.
# Use x86-64-v4 where all have AVX-512, and generic on ARM.
ARG CPU=x86-64-v3
ENV NUMBA_CPU_NAME=$CPU NUMBA_CPU_FEATURES="" NUMBA_CACHE_DIR=/var/cache/sparseap

COPY pyproject.toml README.md LICENSE /src/
COPY sparseap /src/sparseap
# Beside the sources it would import those, and kernels are kept for the folder that they are in.
COPY deploy/precompile.py /opt/
# The cache must be writable to be read at all, whichever user the container runs as.
RUN pip install --no-cache-dir '/src[s3]' \
    && python /opt/precompile.py \
    && chmod -R a+rwX "$NUMBA_CACHE_DIR" \
    && useradd --uid 1000 --create-home sparseap \
    && install -d -o sparseap /data

USER 1000
WORKDIR /data
CMD ["sparseap", "--help"]
