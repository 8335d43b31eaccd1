// Written by `destination-ingress backfill-connector`, which overwrites any change.
import { defineConnector } from "@backfill-io/sdk";

export default defineConnector({
  key: "airbyte",
  name: "Airbyte",
  provider: "airbyte",
  kind: "source",
  version: "1.0.0",
  permissions: {
    entities: {
      Customer: ["write"],
    },
    secrets: { webhook_secret: ["read"] },
  },
  connection: {
    testConnection: { route: "/setup/test_connection", method: "POST" },
    setup: {
      webhookUrlTemplate:
        "/api/v1/extensions/<tenant_id>/airbyte/routes/webhooks/airbyte?connection_id=<connection_id>",
      instructions:
        "Choose a long random secret. Give the Airbyte destination that secret as webhook_secret, and this connection's URL as webhook_url.",
    },
    settingsSchema: {
      type: "object",
      required: ["webhook_secret"],
      properties: {
        webhook_secret: {
          type: "string",
          minLength: 16,
          title: "Webhook secret",
          "x-secret": true,
        },
      },
    },
  },
  // Backfill has no signature scheme for Airbyte, so the route checks the secret itself.
  webhooks: { endpoint: "/webhooks/airbyte", auth: "public" },
  streams: [
    { key: "customers", mode: "webhook" },
  ],
});
