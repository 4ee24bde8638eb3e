# Any Debian or Ubuntu base whose python3 is 3.11 or later will do.
ARG BASE_IMAGE=debian:bookworm-slim

FROM ${BASE_IMAGE} AS python
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends python3 \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb

FROM python AS build
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends python3-venv ca-certificates
# For a build from downloaded wheels: --no-index --find-links /wheels
ARG PIP_OPTIONS=""
COPY requirements.lock /src/
RUN python3 -m venv /opt/bids-mrs \
    && /opt/bids-mrs/bin/pip install --no-cache-dir ${PIP_OPTIONS} -r /src/requirements.lock
COPY pyproject.toml README.md LICENSE /src/
COPY bids_mrs /src/bids_mrs
RUN /opt/bids-mrs/bin/pip install --no-cache-dir ${PIP_OPTIONS} --no-deps /src \
    && chmod -R a+rX /opt/bids-mrs

FROM python
ARG VERSION=unknown
ARG REVISION=unknown
LABEL org.opencontainers.image.title="bids-mrs" \
      org.opencontainers.image.description="A BIDS App for J-difference-edited MR spectroscopy" \
      org.opencontainers.image.licenses="MIT" \
      org.opencontainers.image.version="${VERSION}" \
      org.opencontainers.image.revision="${REVISION}"
COPY --from=build /opt/bids-mrs /opt/bids-mrs
COPY run.py /app/run.py
RUN chmod -R a+rX /app && useradd --create-home --uid 1000 mrs
# Singularity mounts the user's HOME, whose Python packages must not shadow ours.
ENV PATH=/opt/bids-mrs/bin:$PATH PYTHONNOUSERSITE=1 LANG=C.UTF-8
USER 1000
ENTRYPOINT ["/opt/bids-mrs/bin/python", "-I", "/app/run.py"]
