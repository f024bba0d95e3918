// The HTTP API, as its OpenAPI file describes it.

import { Table, badge, h, panel } from "./dom.js";
import { link } from "./records.js";

/** @param {Schema} schema @returns {string} */
const nameOf = (schema) => schema.$ref?.split("/").at(-1) ?? "";

/** @param {Schema} schema @returns {string} */
function typeOf(schema) {
  if (schema.$ref) return nameOf(schema);
  if (schema.enum) return schema.enum.filter((word) => word).join(" | ");
  if (schema.anyOf) return schema.anyOf.map(typeOf).join(" or ");
  return schema.items ? `array of ${typeOf(schema.items)}` : [schema.type ?? "any"].flat().join(" or ");
}

/** @param {Schema} schema @returns {string[]} The named schemas that it holds directly. */
const namesIn = (schema) =>
  schema.$ref ? [nameOf(schema)] : [schema.items ?? [], schema.anyOf ?? [], Object.values(schema.properties ?? {})].flat().flatMap(namesIn);

/** @param {[string, Schema, string | undefined][]} rows @param {string} what @returns {Child} */
function table(rows, what) {
  const cells = rows.map(([name, schema, about]) => [h("span", "mono nowrap", name), h("span", "faint", typeOf(schema)), about]);
  return rows.length > 0 && new Table([what, "Type", "Meaning"], "").show(cells);
}

/** @param {OpenApi} api @param {string} title @param {Content | undefined} content @returns {Child} */
function shape(api, title, content) {
  const [mediaType, media] = Object.entries(content ?? {})[0] ?? [];
  if (!media) return null;
  const schema = media["x-data"] ?? media.schema;
  const names = new Set(namesIn(schema));
  for (const name of names) namesIn(api.components.schemas[name]).forEach((inner) => names.add(inner));
  /** @param {Schema} it @param {string} name */
  const fields = (it, name) => table(Object.entries(it.properties ?? {}).map(([label, own]) => [label, own, own.description]), name);
  const parts = [fields(schema, "Field"), [...names].map((name) => fields(api.components.schemas[name], name))];
  return h("details", "", h("summary", "", `${title}: ${typeOf(schema)}, as ${mediaType}`), parts);
}

/** @param {Context} context @returns {Promise<Page>} */
export async function reference(context) {
  const api = /** @type {OpenApi} */ (await (await fetch("v1/openapi.json")).json());
  const all = Object.entries(api.paths).flatMap(([path, methods]) => Object.entries(methods).map(([method, it]) => ({ path, method, ...it })));
  const tags = [...new Set(all.map((it) => it.tags[0]))];
  const tag = tags.find((it) => it === context.query.get("tag")) ?? "dn";
  const tabs = tags.map((name) => h("a", { href: link("api", { tag: name }), className: name === tag ? "current" : "" }, name));
  const calls = all.filter((it) => it.tags[0] === tag).map((it) =>
    panel(it.path, badge(it.method.toUpperCase(), it.method === "get" ? "good" : "accent"), h("div", "stack",
      h("p", "", `${it.summary}. ${it.description}`),
      table(it.parameters.map((own) => [`${own.name} (${own.in})`, own.schema, own.description]), "Parameter"),
      shape(api, "Body", it.requestBody?.content),
      shape(api, "Reply", Object.values(it.responses)[0].content))));
  const problems = Object.entries(api.components.responses);
  const failures = panel("Failures", null, new Table(["Status", "Meaning"], "").show(problems.map(([status, it]) => [status, it.description])),
    shape(api, "Reply", problems[0][1].content));
  const file = h("p", "", "A client can be generated from ", h("a", { href: "v1/openapi.json" }, "openapi.json"), ".");
  return { element: h("div", "stack", file, h("div", "tabs", tabs), calls, failures) };
}
