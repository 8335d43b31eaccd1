// The part of Backfill's SDK that a webhook connector uses, written from its documentation.
declare module "@backfill-io/sdk" {
  type Access = ("read" | "write")[];
  export function defineConnector(manifest: {
    key: string;
    name: string;
    provider: string;
    kind: "source";
    version: string;
    permissions: { entities?: Record<string, Access>; secrets?: Record<string, Access> };
    connection: {
      testConnection?: { route: string; method: "POST" };
      setup?: { webhookUrlTemplate: string; instructions: string };
      settingsSchema: object;
    };
    webhooks: { endpoint: string; auth: string };
    streams: { key: string; mode: "webhook" | "poll" | "backfill" }[];
  }): unknown;

  type Request = {
    body: any;
    rawBody: string;
    headers: Record<string, string>;
    searchParams: Record<string, string | string[]>;
  };
  type Response = { __api_response: true; status: number; body: unknown };
  export const api: {
    (handler: (request: Request) => Promise<object>): unknown;
    json(data: unknown, options?: { status: number }): Response;
    badRequest(message: string): Response;
    unauthorized(message: string): Response;
  };

  export const Secrets: { get(name: string): string | null };

  type PerRecord<T> = string | ((payload: T, index: number) => string);
  export const ingest: {
    batch<T>(
      type: string,
      payloads: T[],
      options: {
        stream: string;
        continueOnError?: boolean;
        sourceId?: PerRecord<T>;
        idempotencyKey: PerRecord<T>;
      },
    ): {
      status: "ingested" | "observed";
      documentType: string;
      count: number;
      imported: number;
      failed: number;
      results: object[];
      failedRecords: { index: number; retryable: boolean; reason: string; message: string }[];
    };
  };
}
