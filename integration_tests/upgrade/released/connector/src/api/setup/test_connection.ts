// Written by `destination-ingress backfill-connector`, which overwrites any change.
import { api, Secrets } from "@backfill-io/sdk";

export const config = { auth: "api_key" };

// Airbyte calls Backfill and not the other way round, so only the secret can be tested from here.
export const POST = api(async (request) => {
  const secret = request.body?.webhook_secret || Secrets.get("webhook_secret");
  if (typeof secret !== "string" || !/^[ -~]{16,}$/.test(secret.trim())) {
    return api.badRequest("The webhook secret needs 16 or more plain ASCII characters.");
  }
  return api.json({ ok: true });
});
