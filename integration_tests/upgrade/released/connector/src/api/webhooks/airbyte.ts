// Written by `destination-ingress backfill-connector`, which overwrites any change.
import { api, ingest, Secrets } from "@backfill-io/sdk";

type Stream = { key: string; name: string; namespace: string | null; documentType: string };
type Entry = { sourceId: string; idempotencyKey: string; payload: Record<string, unknown> };

const FORMAT_VERSION = 1;
const STREAMS: Stream[] = [
  { key: "customers", name: "customers", namespace: null, documentType: "customer" },
];

export const config = { auth: "public" };

export const POST = api(async (request) => {
  const secret = Secrets.get("webhook_secret")?.trim();
  if (!secret) return refuse(401, "secret_not_set");
  if (!isSame(header(request.headers, "x-webhook-secret"), secret)) {
    return refuse(401, "wrong_secret");
  }

  const body = request.body;
  if (body?.version !== FORMAT_VERSION) return refuse(400, "unknown_version");
  if (body.action === "describe") return api.json({ streams: STREAMS });
  if (body.action !== "ingest" || !isBatch(body.records)) return refuse(400, "malformed_batch");

  const stream = STREAMS.find((s) => s.key === body.stream && s.documentType === body.documentType);
  if (!stream) return refuse(400, "unknown_stream");
  return api.json(ingestInOrder(stream, body.records));
});

// Backfill does not say what one call does with a repeated key. So each call gets a key once, and
// the results are added up as if there had been one. Most batches take one call.
function ingestInOrder(stream: Stream, entries: Entry[]) {
  const total = {
    status: "ingested" as string,
    documentType: stream.documentType,
    count: 0,
    imported: 0,
    failed: 0,
    results: [] as unknown[],
    failedRecords: [] as unknown[],
  };
  // A record that will be sent again must not land after a newer version of itself.
  const waiting = new Set<string>();

  for (const round of rounds(entries)) {
    const indexes: number[] = [];
    for (const index of round) {
      if (waiting.has(entries[index].idempotencyKey)) {
        total.count += 1;
        total.failed += 1;
        total.failedRecords.push(heldBack(stream, entries[index], index));
      } else {
        indexes.push(index);
      }
    }
    if (indexes.length === 0) continue;

    const page = indexes.map((index) => entries[index]);
    // The SDK types the payloads of some document types, and ours are known only at run time.
    const result = ingest.batch(stream.documentType as any, page.map((e) => e.payload) as any[], {
      stream: stream.key,
      continueOnError: true,
      sourceId: (_payload: unknown, index: number) => page[index].sourceId,
      idempotencyKey: (_payload: unknown, index: number) => page[index].idempotencyKey,
    });

    if (result.status !== "ingested") total.status = result.status;
    total.count += result.count;
    total.imported += result.imported;
    total.failed += result.failed;
    total.results.push(...(result.results ?? []));
    for (const failure of result.failedRecords ?? []) {
      total.failedRecords.push({ ...failure, index: indexes[failure.index] });
      if (failure.retryable) waiting.add(page[failure.index]?.idempotencyKey);
    }
  }
  return total;
}

// The indexes of each key's first record, then those of each key's second, and so on.
function rounds(entries: Entry[]): number[][] {
  const seen = new Map<string, number>();
  const all: number[][] = [];
  entries.forEach(({ idempotencyKey }, index) => {
    const round = seen.get(idempotencyKey) ?? 0;
    seen.set(idempotencyKey, round + 1);
    if (round === all.length) all.push([]);
    all[round].push(index);
  });
  return all;
}

function heldBack(stream: Stream, { sourceId, idempotencyKey }: Entry, index: number) {
  return {
    failed: true,
    reason: "held_back",
    message: "An earlier version of this record has to be sent again first.",
    retryable: true,
    documentType: stream.documentType,
    sourceId,
    idempotencyKey,
    index,
  };
}

function isBatch(records: unknown): records is Entry[] {
  const isText = (value: unknown) => typeof value === "string" && value !== "";
  const isEntry = (entry: any) =>
    isText(entry?.sourceId) && isText(entry.idempotencyKey) && typeof entry.payload === "object";
  return Array.isArray(records) && records.length > 0 && records.every(isEntry);
}

function header(headers: Record<string, string> | undefined, name: string): string {
  const found = Object.entries(headers ?? {}).find(([each]) => each.toLowerCase() === name);
  return typeof found?.[1] === "string" ? found[1] : "";
}

// It takes as long wherever the first difference is. The sandbox has no node:crypto.
function isSame(given: string, secret: string): boolean {
  let difference = given.length ^ secret.length;
  for (let i = 0; i < secret.length; i++) difference |= given.charCodeAt(i) ^ secret.charCodeAt(i);
  return difference === 0;
}

function refuse(status: number, code: string) {
  return api.json({ code }, { status });
}
