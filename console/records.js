// Finding records, and changing them.

import { call } from "./api.js";
import { Table, ask, badge, button, count, fill, h, input, mayChange, panel, select } from "./dom.js";

const PAGE = 25;

/** @param {Row | undefined} row @param {string} label @returns {string} */
const valueOf = (row, label) => row?.fields.find((field) => field.label === label)?.value ?? "";

/** @param {Row} row @returns {string} */
export const inWords = (row) => row.fields.map(({ label, value }) => `${label} ${value}`).join(", ");

/** @param {Kind} kind @param {Row} row @returns {Field[]} */
const keysOf = (kind, row) => row.fields.filter(({ label }) => kind.fields.some((it) => (it.is_key || it.is_name) && it.label === label));

/**
 * Only the fields that the user has changed are sent, so that nobody else's change to another is undone.
 * @param {Kind} kind @param {Row | undefined} row None to add one. @param {() => Promise<void>} done
 */
function edit(kind, row, done) {
  const shown = kind.fields.filter((field) => !row || !(field.is_key || field.is_name || field.is_fixed));
  /** @param {string} label */
  const had = (label) =>
    (kind.fields.some((it) => it.label === label && it.takes_json) && row?.fields.find((it) => it.label === label)?.json) || valueOf(row, label);
  const controls = shown.map(({ label, help, choices, is_key, default_value }) => {
    const [caption, more] = [`${label} · ${help}`, { value: had(label) || default_value, required: is_key }];
    return choices.length ? select(label, caption, ["", ...choices], more) : input(label, caption, more);
  });
  const keys = row ? keysOf(kind, row) : [];
  const title = row ? `Edit ${inWords({ ...row, fields: keys })}` : `Add to ${kind.title}`;
  ask(title, h("div", "fields", controls), "Save", async (value) => {
    const typed = shown.map(({ label }) => ({ label, value: value(label).trim() }));
    const changed = typed.filter((field) => field.value !== had(field.label).replace(/[\r\n]/g, "").trim());
    if (changed.length === 0) return "Nothing was changed";
    const record = { kind: kind.name, fields: [...keys, ...changed] };
    const { level } = await call("edit_record", { action: row ? "change" : "add", record });
    await done();
    return `Saved at level ${count(level)}`;
  });
}

/** @param {Kind} kind @param {Row} row @param {() => Promise<void>} done */
function remove(kind, row, done) {
  ask("Delete this record?", h("p", "mono", inWords(row)), "Delete", async () => {
    const { level } = await call("edit_record", { action: "delete", record: { ...row, fields: keysOf(kind, row) } });
    await done();
    return `Deleted at level ${count(level)}`;
  }, "danger");
}

/** @param {string} page @param {Record<string, string>} query @returns {string} */
export const link = (page, query) => `#${page}?${new URLSearchParams(query)}`;

/** @param {string} value @param {string} placeholder @param {(search: string) => string} to @returns {HTMLElement} */
export function searchBox(value, placeholder, to) {
  const box = h("input", { type: "search", name: "search", value, placeholder, ariaLabel: placeholder, autocomplete: "off" });
  const onsubmit = (/** @type {Event} */ event) => {
    event.preventDefault();
    location.hash = to(box.value.trim());
  };
  return h("form", { className: "search", onsubmit }, box, h("button", "primary", "Search"));
}

/** @param {Context} context @returns {Promise<Page>} */
export async function records(context) {
  const { kinds } = await call("list_kinds");
  const kind = kinds.find(({ name }) => name === context.query.get("kind")) ?? kinds[0];
  const search = context.query.get("search") ?? "";
  const [tabs, matches, list, pager] = [h("div", "tabs"), h("div", ""), h("div", ""), h("div", "actions")];
  /** Where each page up to this one starts. */
  const starts = [""];

  /** @param {Row} row @returns {Child} */
  function actions(row) {
    const own = kinds.find(({ name }) => name === row.kind) ?? kind;
    const history = h("a", { href: link("logs", { subject: own.fields.some((it) => it.is_key) ? (valueOf(row, "id") || row.fields[0].value) : row.fields[0].value.split(" ")[0] }) }, "History");
    const hasValues = own.fields.some((it) => !(it.is_key || it.is_name));
    const changes = mayChange(context) && [hasValues && button("Edit", () => edit(own, row, load)), button("Delete", () => remove(own, row, load))];
    return h("div", "actions small", history, changes);
  }

  /** @param {() => unknown} move @returns {() => Promise<void>} */
  const turn = (move) => async () => {
    move();
    await load();
  };

  async function load() {
    const [page, found, counted] = await Promise.all([
      call("list_records", { kind: kind.name, search, after: starts.at(-1), limit: PAGE }),
      search ? call("list_records", { search }) : { records: [] },
      call("list_kinds"),
    ]);
    fill(tabs, counted.kinds.filter(({ model }) => model === kind.model).map(({ name, title, count: records }) =>
      h("a", { href: link("records", { kind: name, search }), className: name === kind.name ? "current" : "" }, title, h("small", "", count(records)))));
    const exact = found.records.map((row) => [badge(row.kind), h("span", "mono", inWords(row)), actions(row)]);
    fill(matches, exact.length > 0 && panel(`All about ${search}`, null, new Table(["Kind", "Record", ""], "").show(exact)));
    const used = new Set(page.records.flatMap((row) => row.fields.map((field) => field.label)));
    const labels = [...new Set([...kind.fields.filter((it) => it.is_key || used.has(it.label)).map((it) => it.label), ...used])];
    const rows = page.records.map((row) => [...labels.map((label) => h("span", "mono", valueOf(row, label))), actions(row)]);
    fill(list, new Table([...labels, ""], search ? `None starts with ${search}.` : "There are none yet.").show(rows));
    pager.replaceChildren(
      h("span", "faint", `page ${starts.length}`),
      Object.assign(button("Previous", turn(() => starts.pop())), { disabled: starts.length === 1 }),
      Object.assign(button("Next", turn(() => starts.push(page.next))), { disabled: !page.next }));
  }

  await load();
  const box = searchBox(search, "A number, IMSI, IMEI or name, or how it starts", (text) => link("records", { kind: kind.name, search: text }));
  const add = mayChange(context) && button("Add…", () => edit(kind, undefined, load), "primary");
  const firsts = kinds.filter((it) => it === kinds.find(({ model }) => model === it.model));
  const models = h("div", "tabs", firsts.map(({ model, name }) =>
    h("a", { href: link("records", { kind: name, search }), className: model === kind.model ? "current" : "" }, model)));
  return { element: h("div", "stack", box, matches, models, tabs, panel(kind.title, [pager, add], list)) };
}
