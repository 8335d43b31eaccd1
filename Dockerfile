# Builds either connector: see docs/airbyte-and-docker.md.
ARG BASE_IMAGE=docker.io/airbyte/python-connector-base:4.1.0@sha256:1d1aa21d34e851df4e8a87b391c27724c06e2597608e7161f4d167be853bd7b6

# The next two stages are thrown away, and with them their arguments and any password in those.
# The dependencies have a stage and a layer of their own, so a change of code rebuilds in seconds.
FROM ${BASE_IMAGE} AS dependencies
# hadolint ignore=DL3002
USER 0
ARG PIP_INDEX_URL PIP_CERT
COPY constraints.txt pyproject.toml setup.py /empty/
COPY connector_kit/version.py /empty/connector_kit/
RUN touch /empty/README.md \
    && python3 -m venv /airbyte/integration_code \
    && /airbyte/integration_code/bin/pip install --no-cache-dir --compile \
        --constraint /empty/constraints.txt /empty \
    && /airbyte/integration_code/bin/pip uninstall --yes destination-ingress

FROM dependencies AS code
ARG PIP_INDEX_URL PIP_CERT
COPY . /src
RUN /airbyte/integration_code/bin/pip install --no-cache-dir --compile --no-deps --root /code /src

FROM ${BASE_IMAGE}
USER 0
COPY --from=dependencies /airbyte/integration_code /airbyte/integration_code
COPY --from=code /code/airbyte/integration_code /airbyte/integration_code
ARG CONNECTOR=destination-ingress
# ENTRYPOINT cannot hold a build argument, so a link chooses the connector.
RUN case "$CONNECTOR" in destination-ingress | source-egress) ;; \
        *) echo "CONNECTOR must be destination-ingress or source-egress." >&2 && exit 1 ;; \
    esac \
    && ln -s "bin/$CONNECTOR" /airbyte/integration_code/connector \
    && (getent passwd 1000 || useradd --uid 1000 --user-group --no-create-home airbyte)
# A number, because Kubernetes can check runAsNonRoot only against one.
USER 1000:1000
# The platform ignores ENTRYPOINT, and has a shell evaluate this variable.
ENV AIRBYTE_ENTRYPOINT=/airbyte/integration_code/connector
ENTRYPOINT ["/airbyte/integration_code/connector"]
