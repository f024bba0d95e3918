// The command log, the error log, and the history of one number.

import { call } from "./api.js";
import { Table, button, count, fill, h, panel, time, who } from "./dom.js";
import { inWords, link, searchBox } from "./records.js";

const PAGE = 25;
const LINES_SHOWN = 4;

/** @param {Child[]} lines @param {number} more How many the node has left out. @returns {Child} */
function some(lines, more) {
  const [first, rest] = [lines.slice(0, LINES_SHOWN), lines.slice(LINES_SHOWN)];
  const unsent = more > 0 && h("div", "faint", `and ${count(more)} that are not shown`);
  return rest.length ? [first, h("details", "", h("summary", "", `${count(rest.length + more)} more`), rest, unsent)] : [first, unsent];
}

/** @param {Change} change @returns {HTMLElement} */
function change({ before, after }) {
  return h("div", "mono", before && h("del", "", inWords(before)), after && h("ins", "", inWords(after)));
}

/** @param {Entry} entry @returns {Child[]} */
function row(entry) {
  const commands = some(entry.commands.map((command) => h("div", "mono", command)), entry.more_commands);
  const result = entry.error ? h("span", "problem", entry.error) : some(entry.changes.map(change), entry.more_changes);
  return [h("span", "nowrap", time(entry.at_ms)), entry.made_level && count(entry.position.level), who(entry.actor), commands, result];
}

/** @param {Context} context @returns {Promise<Page>} */
export async function logs({ query }) {
  const [errors, subject] = [Boolean(query.get("errors")), query.get("subject") ?? ""];
  const table = new Table(["Time (UTC)", "Level", "Who", "Command", errors ? "Error" : "Changes"], "Nothing is logged.");
  const [pager, kept] = [h("div", "actions"), h("p", "faint")];
  /** What each page after the first ends before. @type {Position[]} */
  const ends = [];

  async function load() {
    const { entries, kept_from_ms } = await call("read_log", { errors, subject, limit: PAGE, before: ends.at(-1) });
    table.show(entries.map(row).reverse());
    fill(kept, kept_from_ms > 0 && `This log goes back to ${time(kept_from_ms)}.`);
    pager.replaceChildren(
      button("Refresh", load),
      Object.assign(button("Newer", () => ends.pop() && load()), { disabled: ends.length === 0 }),
      Object.assign(button("Older", () => ends.push(entries[0].position) && load()), { disabled: entries.length === 0 }));
  }

  await load();
  const to = (/** @type {boolean} */ errors, /** @type {string} */ subject) => link("logs", { errors: errors ? "1" : "", subject });
  const tabs = [false, true].map((it) => h("a", { href: to(it, subject), className: it === errors ? "current" : "" }, it ? "Error log" : "Command log"));
  const title = subject ? `History of ${subject}` : errors ? "Refused by this node" : "Changes";
  const box = searchBox(subject, "The history of a number, IMSI, IMEI or name", (text) => to(errors, text));
  return { element: h("div", "stack", box, h("div", "tabs", tabs), panel(title, pager, table.element, kept)) };
}
