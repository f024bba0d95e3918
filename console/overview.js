// How the cluster is now: its sites, nodes and cards, its load and its alarms.

import { call } from "./api.js";
import { chart } from "./charts.js";
import { Table, ask, badge, button, count, fill, h, input, panel, select, time } from "./dom.js";

/** In the order of the API's CardStatus. */
const CARD_STATUSES = ["loading", "resync", "coherent", "incoherent", "inconsistent", "corrupt"];
const CARDS_DRAWN_MAX = 48;
const LEVELS_DRAWN_MAX = 6;

/** @param {Card} card @returns {string} */
const cardName = (card) => `${card.clli} ${String(card.cardloc).padStart(4, "0")}`;

/** @param {Card} card @returns {[string, string]} Its state in a word, and the tone of that. */
function cardState(card) {
  const status = CARD_STATUSES[card.status] ?? "corrupt";
  if (card.status > CARD_STATUSES.indexOf("coherent")) return [status, "critical"];
  if (!card.address) return ["silent", "major"];
  return [status, status === "coherent" ? "good" : "minor"];
}

/** @param {Card[]} cards @param {number} level @returns {Child} */
function chips(cards, level) {
  const chip = (/** @type {Card} */ card) => {
    const [state, tone] = cardState(card);
    const title = `${state} at level ${count(card.level)}, ${count(Math.max(0, level - card.level))} behind`;
    const more = state === "loading" ? ` ${card.loadperc}%` : state !== "coherent" && ` ${state}`;
    return h("span", { className: `chip ${tone}`, title }, cardName(card), more);
  };
  const more = cards.length > CARDS_DRAWN_MAX && h("span", "faint", `and ${cards.length - CARDS_DRAWN_MAX} more`);
  return cards.length > 0 && h("div", "chips", cards.slice(0, CARDS_DRAWN_MAX).map(chip), more);
}

/** @param {Member} member @param {number} level @param {Card[]} cards @returns {HTMLElement} */
function node(member, level, cards) {
  const side = member.active ? "active" : member.witness ? "witness" : member.voter ? "standby" : "replica";
  const tone = !member.reachable || member.problem ? "critical" : member.active ? "accent" : "";
  const absent = member.witness ? "witness, unreachable" : "unreachable";
  const lag = level > member.level ? `${count(level - member.level)} behind` : "in step";
  const box = h("div", `node ${tone}`,
    h("div", "between", h("b", "", member.name), badge(member.reachable ? side : absent, tone)),
    h("div", "faint mono", member.address),
    member.reachable && h("div", "between", h("span", "", `level ${count(member.level)}`), h("span", "faint", lag)),
    member.problem && h("div", "problem", member.problem));
  return h("div", "column", box, chips(cards.filter((card) => card.address && card.node === member.name), level));
}

/** @param {Status} status @param {Card[]} cards @returns {Child} */
function sites({ members }, cards) {
  const level = Math.max(0, ...members.map((member) => member.level));
  const names = [...new Set(members.map((member) => member.site))].sort();
  const silent = cards.filter((card) => !card.address);
  const site = (/** @type {string} */ name) => {
    const nodes = members.filter((member) => member.site === name).map((member) => node(member, level, cards));
    const element = h("div", "site", h("h3", "", name ? `Site ${name}` : "No site named"), h("div", "nodes", nodes));
    element.style.flexGrow = String(nodes.length);
    return element;
  };
  return [names.map(site), silent.length > 0 && h("div", "site", h("h3", "", "Following no node"), chips(silent, level))];
}

/** @param {Card[]} cards @returns {Child} */
function byLevel(cards) {
  const levels = [...new Set(cards.map((card) => card.level))].sort((a, b) => b - a);
  const bar = (/** @type {number} */ level, /** @type {number} */ place) => {
    const takesRest = place === LEVELS_DRAWN_MAX - 1 && levels.length > LEVELS_DRAWN_MAX;
    const value = cards.filter((card) => card.level === level || (takesRest && card.level < level)).length;
    return h("div", "bar", h("span", "mono", takesRest && "≤ ", count(level)), h("progress", { value, max: cards.length }), value);
  };
  return cards.length ? levels.slice(0, LEVELS_DRAWN_MAX).map(bar) : h("p", "empty", "No card is known.");
}

/** @param {string} label @param {string} value @param {string} more @returns {HTMLElement} */
const tile = (label, value, more) => h("div", "tile", h("span", "faint", label), h("b", "", value), h("span", "faint", more));

/** @param {number | null | undefined} ms @returns {string} */
const millis = (ms) => (typeof ms === "number" ? `${ms < 100 ? ms.toFixed(1) : count(ms)} ms` : "–");

/** @param {Member} member @returns {boolean} */
const mayLead = (member) => member.voter && !member.witness;

function release() {
  const content = [h("p", "", "The active then moves to the setting active_preferred, once a node there is sound.")];
  ask("Release the active?", content, "Release", async () => {
    await call("switchover", { release: true });
    return "The active is released";
  });
}

/** @param {Status} status */
function switchOver({ members }) {
  const content = [
    h("p", "", "Writes pause for a moment, and clients must then connect to the new active."),
    select("to", "The new active", members.filter((it) => mayLead(it) && !it.active).map((it) => it.name), { required: true }),
    input("force", "Force it: break off an open transaction, or do without the old active", { type: "checkbox" }),
  ];
  ask("Switch over?", content, "Switch over", async (value) => {
    const { active } = await call("switchover", { to: value("to"), timeout_s: 5, force: Boolean(value("force")) });
    return `${active} is the active`;
  }, "danger");
}

/** @param {Context} context @returns {Page} */
export function overview(context) {
  const [tiles, picture, notes, rate, latency, levels] = ["tiles", "sites", "", "", "", "bars"].map((name) => h("div", name));
  const alarms = new Table(["Severity", "Alarm", "Why", "Raised (UTC)", "Cleared"], "No alarm has been raised.");
  const maySwitch = context.user.role === "admin" && context.status.members.filter(mayLead).length > 1;
  const element = h("div", "stack",
    tiles,
    panel("Cluster", maySwitch && button("Switch over…", () => switchOver(context.status)), picture, notes),
    h("div", "row", panel("Write rate", null, rate), panel("Write latency", null, latency), panel("Cards by level", null, levels)),
    panel("Alarms", null, alarms.element));

  async function refresh() {
    // A node that answers no reads lists no cards, and must still show the rest.
    const known = context.status.problem ? { cards: [] } : call("list_cards");
    const [{ cards }, { seconds }, { lock_holder }, { kinds }] =
      await Promise.all([known, call("get_activity"), call("list_connections"), call("list_kinds")]);
    const [{ status }, last] = [context, seconds.at(-1)];
    const sound = cards.filter((card) => cardState(card)[1] === "good").length;
    fill(tiles,
      tile("Records", count(kinds.reduce((sum, kind) => sum + kind.count, 0)), `at level ${count(status.level)}`),
      tile("Transactions a second", count(last?.levels_a_second ?? 0), "committed"),
      tile("Write latency, p99", millis(last?.p99_ms), `p50 ${millis(last?.p50_ms)}`),
      tile("Cards coherent", `${sound} of ${cards.length}`, sound < cards.length ? "some need a look" : "all that are known"),
      tile("Connections", count(status.connections), lock_holder ? `${lock_holder} has the write lock` : "the write lock is free"));
    fill(picture, sites(status, cards));
    const mayRelease = maySwitch && status.held && status.active;
    fill(notes, status.notes.map((note) => h("p", "faint", note)), mayRelease && button("Release…", release));
    fill(rate, chart(seconds, [["transactions a second", (second) => second.levels_a_second]]));
    fill(latency, chart(seconds, [["p50 in ms", (second) => second.p50_ms], ["p99 in ms", (second) => second.p99_ms]]));
    fill(levels, byLevel(cards));
    alarms.show([...context.alarms.raised, ...context.alarms.cleared.slice(0, 5)].map((alarm) => [
      alarm.cleared_ms ? badge("cleared") : badge(alarm.severity, alarm.severity),
      h("span", "mono", alarm.name), alarm.text, time(alarm.raised_ms), time(alarm.cleared_ms),
    ]));
  }
  return { element, refresh };
}
