# From the repository's root: docker build --file deploy/Dockerfile --tag crb-pipeline:0.3.0 .
FROM python:3.11.17-slim-bookworm AS base

FROM base AS build
COPY . /source
RUN python -m venv /opt/crb && /opt/crb/bin/pip install --no-cache-dir '/source[aws,cluster]'

FROM base
COPY --from=build /opt/crb /opt/crb
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /var/lib/crb crb \
    && install --directory --owner 10001 --group 10001 /var/lib/crb
# Only /var/lib/crb and /tmp are written to, so the root file system may be read-only.
ENV PATH=/opt/crb/bin:$PATH \
    NUMBA_CACHE_DIR=/tmp/numba \
    MPLCONFIGDIR=/tmp/matplotlib \
    PYTHONUNBUFFERED=1
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
WORKDIR /var/lib/crb
EXPOSE 9464
ENTRYPOINT ["crb"]
CMD ["--help"]
