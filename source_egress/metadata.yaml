metadataSpecVersion: "1.0"
data:
  name: Convex Egress
  definitionId: d77f9765-15dc-4542-9896-268e81df5b03
  connectorType: source
  connectorSubtype: database
  dockerRepository: source-egress
  # `make generate` copies this from connector_kit/version.py.
  dockerImageTag: "0.3.0"
  # The schema insists on a URL, and the project has no public home.
  documentationUrl: https://example.com/source-egress
  githubIssueLabel: source-egress
  icon: icon.svg
  license: MIT
  releaseStage: custom
  supportLevel: community
  connectorBuildOptions:
    baseImage: docker.io/airbyte/python-connector-base:4.1.0@sha256:1d1aa21d34e851df4e8a87b391c27724c06e2597608e7161f4d167be853bd7b6
  tags:
    - language:python
    - cdk:python
