metadataSpecVersion: "1.0"
data:
  name: Convex Ingress
  definitionId: c0df9ca0-ba06-40f8-8dc0-53d63e1398f7
  connectorType: destination
  connectorSubtype: database
  dockerRepository: destination-ingress
  # `make generate` copies this from connector_kit/version.py.
  dockerImageTag: "0.3.0"
  # The schema insists on a URL, and the project has no public home.
  documentationUrl: https://example.com/destination-ingress
  githubIssueLabel: destination-ingress
  icon: icon.svg
  license: MIT
  releaseStage: custom
  supportLevel: community
  connectorBuildOptions:
    baseImage: docker.io/airbyte/python-connector-base:4.1.0@sha256:1d1aa21d34e851df4e8a87b391c27724c06e2597608e7161f4d167be853bd7b6
  tags:
    - language:python
    - cdk:python
  # Only a registry reads this. With it an overwrite arrives as a generation, and the platform
  # says when the source has finished.
  supportsRefreshes: true
