# The coordinator, Flower and CPU workers. From the checkout: docker build -f deploy/Dockerfile -t flowq:local .
FROM python:3.11-slim-bookworm

# Debian keeps only a package's newest version, so a pinned one would soon be gone.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends tini \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 10001 flowq \
    && useradd --uid 10001 --gid 10001 --home-dir /var/lib/flowq --create-home flowq

RUN --mount=target=/checkout pip install --no-cache-dir --constraint /checkout/constraints.txt /checkout

ENV FLOWQ_HOME=/var/lib/flowq PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /var/lib/flowq
# A killed slot leaves orphans, which somebody has to reap.
ENTRYPOINT ["tini", "--", "flowq"]
CMD ["--help"]
