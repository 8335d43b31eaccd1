// destination-ingress calls these functions for the tables that an import cannot write: those with
// fields of your app's, an int64 or bytes. They are internal, so only a deploy key can call them.
// The file is the same in every app. `destination-ingress init` writes it, and updates it.
import { internalMutationGeneric, internalQueryGeneric } from "convex/server";
import type { GenericDatabaseReader, GenericDatabaseWriter } from "convex/server";
import { convexToJson, v } from "convex/values";

type Fields = Record<string, any>;
// `key` has the paths of the key's fields, and `index` is one of yours that begins with them.
type Place = { table: string; key: string[]; index?: string };
const place = { table: v.string(), key: v.array(v.string()), index: v.optional(v.string()) };

export const version = internalQueryGeneric({ args: {}, handler: () => 1 });

/** For each key, the ids of up to two rows that have it. */
export const find = internalQueryGeneric({
  args: { ...place, index: v.string(), keys: v.array(v.array(v.any())) },
  handler: async ({ db }, args) => {
    const found = await Promise.all(args.keys.map((key) => byIndex(db, args, key)));
    return found.map((rows) => rows.map((row) => row._id));
  },
});

/**
 * Patches, inserts or deletes the rows in order, in one transaction, and tells how each went.
 *
 * A patch sets `fields`, removes `unset`, and leaves the rest of a row alone. Without an index, a
 * row is found by its `id`, so a call that came twice would insert twice. Such a call names a
 * `receipt`: a row that keeps the number and the outcomes of the last call that was stored.
 */
export const write = internalMutationGeneric({
  args: {
    ...place,
    receipt: v.optional(v.object({ id: v.string(), call: v.number() })),
    rows: v.array(
      v.object({
        fields: v.any(),
        unset: v.optional(v.array(v.string())),
        id: v.optional(v.string()),
        delete: v.optional(v.boolean()),
      }),
    ),
  },
  handler: async (ctx, args) => {
    const db: GenericDatabaseWriter<any> = ctx.db;
    const receipt = args.receipt && (await db.get(args.receipt.id as any));
    if (args.receipt && receipt.call >= args.receipt.call) return receipt.outcomes;
    const inserted = new Map<string, string>();
    const outcomes: { id?: string; refused?: string; repeated?: true }[] = [];
    for (const row of args.rows) {
      const key = args.key.map((path) => valueAt(row.fields, path));
      const keyText = JSON.stringify(convexToJson(key));
      const [stored, another] = args.index
        ? await byIndex(db, args, key)
        : await byId(db, args.table, inserted.get(keyText) ?? row.id);
      const id = stored?._id;
      try {
        if (another) {
          outcomes.push({ repeated: true });
        } else if (row.delete) {
          if (id) await db.delete(id);
          outcomes.push({});
        } else if (id) {
          const unset = (row.unset ?? []).filter((name) => name in stored);
          const removals = Object.fromEntries(unset.map((name) => [name, undefined]));
          await db.patch(id, { ...removals, ...row.fields });
          outcomes.push({ id });
        } else {
          const id = await db.insert(args.table, row.fields);
          if (key.length) inserted.set(keyText, id);
          outcomes.push({ id });
        }
      } catch (error) {
        // The schema refuses a row before it is written. Any other error undoes the whole call.
        if (!/does not match the schema|Validator error/.test(String(error))) throw error;
        outcomes.push({ id, refused: JSON.stringify(String(error).slice(0, 300)) });
      }
    }
    if (args.receipt) await db.patch(receipt._id, { call: args.receipt.call, outcomes });
    return outcomes;
  },
});

function byIndex(db: GenericDatabaseReader<any>, at: Place, key: unknown[]): Promise<Fields[]> {
  const equal = (range: any) => at.key.reduce((q, path, n) => q.eq(path, key[n]), range);
  return db.query(at.table).withIndex(at.index!, equal).take(2);
}

async function byId(db: GenericDatabaseReader<any>, table: string, text?: string) {
  const id = text && db.normalizeId(table, text);
  const row: Fields | null = id ? await db.get(id) : null;
  return row ? [row] : [];
}

function valueAt(fields: Fields, path: string) {
  return path.split(".").reduce((value: any, name) => value?.[name], fields) ?? null;
}
