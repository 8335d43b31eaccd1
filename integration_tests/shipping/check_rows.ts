// Inserts rows under the generated schema in convex-test, and finds each again by the index.
import { convexTest } from "convex-test";
import schema from "./schema.js";

type Row = Record<string, any>;
export type Case = { table: string; row: Row; key: string[] };

// convex-test locates an app's functions by this folder. We call none.
const modules = { "./_generated/api.js": async () => ({}) };

/** For each case, the rows that its key finds (or its id, if it has no key), or the refusal. */
export async function check(cases: Case[]): Promise<(Row[] | string)[]> {
  const t = convexTest(schema, modules);
  const results = [];
  for (const { table, row, key } of cases) {
    try {
      results.push(await t.run(({ db }) => insertAndFind(db, { table, row, key })));
    } catch (error) {
      results.push(String(error));
    }
  }
  return results;
}

async function insertAndFind(db: any, { table, row, key }: Case): Promise<Row[]> {
  const id = await db.insert(table, row);
  const valueAt = (path: string) => path.split(".").reduce((value, name) => value?.[name], row);
  const byKey = (range: any) => key.reduce((q, path) => q.eq(path, valueAt(path)), range);
  const found = key.length
    ? await db.query(table).withIndex("by_primary_key", byKey).collect()
    : [await db.get(id)];
  return found.map(({ _id, _creationTime, ...fields }: Row) => fields);
}
