"""Airbyte's side of the connector: the CDK class, the form and the protocol. No decisions."""
