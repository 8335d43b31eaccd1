// A strict stand-in for Backfill's sandbox and its `ingest` global, written from its documentation.
// Each line of stdin is a command as JSON, and gets one line in answer.
import { createHash, randomUUID } from "node:crypto";
import { createInterface } from "node:readline";
import vm from "node:vm";

const TYPES = ["customer", "invoice", "vendor", "vendor_bill", "bank_account", "bank_transaction"];
const TEXT_FIELDS = ["source_id", "source_system", "customer_id", "name", "email", "currency"];
const DECIMAL_FIELDS = ["balance", "credit_limit", "total_amount"];

let documents, switches, scripts, manifest;

function reset() {
  documents = new Map(); // By idempotency key.
  switches = {
    secrets: {},
    observing: false,
    busy: {}, // By a payload's name: how many more times it fails in a way that a retry can mend.
  };
  scripts = manifest = undefined;
}

// Each message quotes values, so that a test can prove a client keeps them out of its logs.
function problemWith(type, payload) {
  const invalid = (message) => ({ reason: "validation_failed", message, retryable: false });
  if (switches.busy[payload.name] > 0) {
    switches.busy[payload.name] -= 1;
    return { reason: "lock_timeout", message: `${payload.name} is locked.`, retryable: true };
  }
  if (type === "customer" && !payload.name) {
    return invalid(`name is missing from ${JSON.stringify(payload)}.`);
  }
  for (const [field, value] of Object.entries(payload)) {
    const isDecimal = DECIMAL_FIELDS.includes(field);
    if (value === null || !(isDecimal || TEXT_FIELDS.includes(field))) continue;
    if (typeof value !== "string" || (isDecimal && !/^-?\d+(\.\d+)?$/.test(value))) {
      return invalid(`${field} cannot be ${JSON.stringify(value)}.`);
    }
  }
}

function ingestOne(documentType, payload, { stream, sourceId, idempotencyKey }) {
  const provenance = { stream, sourceId, idempotencyKey };
  const result = { documentType, documentId: null, documentVersionId: null, payloadHash: null };
  if (switches.observing) return { ...result, status: "observed", provenance };
  const text = JSON.stringify(payload);
  const payloadHash = createHash("sha256").update(text).digest("hex");
  if (!documents.has(idempotencyKey)) {
    documents.set(idempotencyKey, { id: randomUUID(), documentType, ...provenance, versions: [] });
  }
  const document = documents.get(idempotencyKey);
  if (document.payloadHash !== payloadHash) document.versions.push(JSON.parse(text));
  document.payloadHash = payloadHash;
  const ids = { documentId: document.id, documentVersionId: `v${document.versions.length}` };
  return { ...result, ...ids, status: "ingested", payloadHash, provenance };
}

function batch(documentType, payloads, options) {
  const { stream, continueOnError } = options;
  const entity = documentType.replace(/(?:^|_)(.)/g, (_, letter) => letter.toUpperCase());
  insist(TYPES.includes(documentType), `There is no canonical type ${documentType}.`);
  insist(manifest.permissions.entities[entity]?.includes("write"), `${entity} is not writable.`);
  insist(manifest.streams.some((each) => each.key === stream), `${stream} is not declared.`);

  const results = [];
  const failedRecords = [];
  const keys = new Set();
  payloads.forEach((payload, index) => {
    const of = (option) => (typeof option === "function" ? option(payload, index) : option);
    const ids = { sourceId: of(options.sourceId), idempotencyKey: of(options.idempotencyKey) };
    // The documentation is silent on a key that one call repeats, so nobody may rely on it.
    insist(ids.idempotencyKey && !keys.has(ids.idempotencyKey), "A key is missing or repeated.");
    keys.add(ids.idempotencyKey);
    const problem = problemWith(documentType, payload);
    insist(!problem || continueOnError, problem?.message);
    if (problem) failedRecords.push({ failed: true, ...problem, documentType, ...ids, index });
    else results.push(ingestOne(documentType, payload, { stream, ...ids }));
  });
  const status = switches.observing ? "observed" : "ingested";
  const counts = { count: payloads.length, imported: results.length, failed: failedRecords.length };
  return { status, documentType, ...counts, results, failedRecords };
}

function secret(name) {
  insist(manifest.permissions.secrets[name]?.includes("read"), `${name} is not readable.`);
  return switches.secrets[name] ?? null;
}

// A fresh context, in which the SDK's names are globals and nothing else can be imported.
async function load(path) {
  const json = (body, { status = 200 } = {}) => ({ __api_response: true, status, body });
  const api = Object.assign((handler) => handler, {
    json,
    badRequest: (error) => json({ error }, { status: 400 }),
    unauthorized: (error) => json({ error }, { status: 401 }),
  });
  const defineConnector = (declared) => declared;
  const globals = { api, defineConnector, ingest: { batch }, Secrets: { get: secret } };
  const code = scripts[path].replace(/^import .* from "@backfill-io\/sdk";$/gm, "");
  const module = new vm.SourceTextModule(code, { context: vm.createContext(globals) });
  await module.link((name) => insist(false, `${name} cannot be imported.`));
  await module.evaluate();
  return module.namespace;
}

function insist(condition, message) {
  if (!condition) throw new Error(message);
}

const commands = {
  reset,
  async deploy(compiled) {
    scripts = compiled;
    manifest = (await load("backfill.config.js")).default;
    const { endpoint, auth } = manifest.webhooks;
    const route = await load(`src/api${endpoint}.js`);
    insist(route.POST && route.config.auth === auth, "The endpoint has no route with its auth.");
    const keys = manifest.streams.map((stream) => stream.key);
    insist(new Set(keys).size === keys.length, "Two streams have one key.");
    return manifest;
  },
  async call({ route, headers, rawBody }) {
    try {
      const { POST } = await load(`src/api${route}.js`);
      const answer = await POST({ body: JSON.parse(rawBody), rawBody, headers, searchParams: {} });
      return answer.__api_response ? answer : { status: 200, body: answer };
    } catch (error) {
      return { status: 500, body: { error: error.message } };
    }
  },
  set: (values) => Object.assign(switches, values),
  documents: (type) => [...documents.values()].filter((each) => each.documentType === type),
};

for await (const line of createInterface({ input: process.stdin })) {
  const [name, argument] = JSON.parse(line);
  console.log(JSON.stringify((await commands[name](argument)) ?? null));
}
