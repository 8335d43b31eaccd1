// Runs scripts of calls against ingress.ts in convex-test, each on an empty database.
import { makeFunctionReference } from "convex/server";
import { convexToJson, jsonToConvex } from "convex/values";
import { convexTest } from "convex-test";
import schema from "./schema.js";

type Call = { kind: "query" | "mutation"; path: string; args: unknown };
const modules = {
  "./_generated/api.js": async () => ({}),
  "./ingress.js": () => import("./ingress.js"),
};

/** A string such as "#0" stands for the first id that the script was given. */
export async function play(calls: Call[], tables: string[]) {
  const t: any = convexTest(schema, modules);
  const ids: string[] = [];
  const replies = [];
  for (const { kind, path, args } of calls) {
    const text = JSON.stringify(args).replace(/"#(\d+)"/g, (_, n) => `"${ids[n]}"`);
    try {
      const value = await t[kind](makeFunctionReference(path), jsonToConvex(JSON.parse(text)));
      for (const { id } of kind === "mutation" ? (value ?? []) : []) {
        if (id && !ids.includes(id)) ids.push(id);
      }
      replies.push(value);
    } catch {
      replies.push("error");
    }
  }
  const rows: Record<string, any> = {};
  for (const table of tables) rows[table] = await t.run(({ db }: any) => db.query(table).collect());
  return { ids, replies, rows: convexToJson(rows) };
}
