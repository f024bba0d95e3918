// The frame: logging in, the navigation, and keeping the open page fresh.

import { Refusal, call } from "./api.js";
import { connections } from "./connections.js";
import { badge, button, count, fill, form, h, input, why } from "./dom.js";
import { jobs } from "./jobs.js";
import { logs } from "./logs.js";
import { overview } from "./overview.js";
import { records } from "./records.js";
import { reference } from "./reference.js";
import { settings } from "./settings.js";

const REFRESH_MS = 1000;

/** @type {[string, string, (context: Context) => Page | Promise<Page>][]} */
const PAGES = [
  ["overview", "Overview", overview],
  ["records", "Records", records],
  ["jobs", "Import and export", jobs],
  ["connections", "Connections", connections],
  ["logs", "Logs", logs],
  ["settings", "Settings", settings],
  ["api", "HTTP API", reference],
];

const brand = () => h("div", "brand", h("img", { src: "icon.svg", alt: "" }), "pdba");

/** @param {string} notice */
function logIn(notice) {
  const fields = [
    input("name", "Name", { required: true, autocomplete: "username" }),
    input("password", "Password", { required: true, type: "password", autocomplete: "current-password" }),
  ];
  const login = form([notice && h("p", "faint", notice), fields], h("button", "primary", "Log in"), async (value) => {
    await call("log_in", { name: value("name"), password: value("password") });
    location.reload();
  });
  document.body.replaceChildren(h("main", "login", h("div", "panel", brand(), login)));
  login.querySelector("input")?.focus();
}

/** @param {Status} status @returns {Child} */
function banner({ active, active_address, problem, members }) {
  if (problem) return h("div", "banner bad", `This node answers no reads: ${problem}`);
  if (active) return null;
  const [name, there] = [members.find((member) => member.active)?.name, new URL(location.href)];
  if (!name) return h("div", "banner bad", "No node is the active, so nothing can be changed.");
  there.hostname = active_address.replace(/:\d+$/, "");
  return h("div", "banner", "This node is a standby. Changes are made on ", h("a", { href: there.href }, name), ".");
}

class Frame {
  /** @param {Context} context */
  constructor(context) {
    this.context = context;
    this.links = h("div", "links");
    this.top = h("header", "top");
    this.notice = h("div", "");
    this.content = h("div", "");
    /** @type {Page | undefined} */
    this.page = undefined;
    /** What the page was made for. */
    this.shown = "";
    this.turn = Promise.resolve();
    const { name, role } = context.user;
    const logOut = name && button("Log out", () => call("log_out").then(() => location.reload()));
    const account = h("div", "account", h("div", "", name || "No login", h("small", "", role)), logOut);
    document.body.replaceChildren(h("nav", "", brand(), this.links, account), h("main", "", this.top, this.notice, this.content));
  }

  /** One at a time, so that no late answer draws over a later one. */
  refresh() {
    this.turn = this.turn.then(() => this.draw()).catch((error) => {
      if (error instanceof Refusal && error.status === 401) location.reload();
      fill(this.notice, h("div", "banner bad", `This page is out of date: ${why(error)}`));
    });
    return this.turn;
  }

  async draw() {
    const [status, alarms] = await Promise.all([call("status"), call("list_alarms")]);
    const [path, query] = location.hash.slice(1).split("?");
    const [name, title, make] = PAGES.find(([name]) => name === path) ?? PAGES[0];
    Object.assign(this.context, { status, alarms, query: new URLSearchParams(query) });
    const raised = alarms.raised.length;
    document.title = `${raised ? `(${raised}) ` : ""}${title} · ${status.name}`;
    fill(this.links, PAGES.map(([to, text]) => h("a", { href: `#${to}`, className: to === name ? "current" : "" }, text)));
    const health = raised ? badge(`${raised} alarm${raised > 1 ? "s" : ""}`, alarms.raised[0].severity) : badge("no alarms", "good");
    const side = status.active ? badge("active", "accent") : badge("standby");
    const facts = h("div", "facts", h("span", "", "node ", h("b", "", status.name)), side, h("span", "", `level ${count(status.level)}`));
    fill(this.top, h("h1", "", title), facts, h("a", { href: "#overview" }, health));
    const shown = `${location.hash} ${status.active}`;
    if (shown !== this.shown) {
      this.content.replaceChildren();
      this.page = await make(this.context);
      this.content.append(this.page.element);
      this.shown = shown;
    }
    await this.page?.refresh?.();
    fill(this.notice, banner(status));
  }
}

async function start() {
  const [user, status, alarms] = await Promise.all([call("who"), call("status"), call("list_alarms")]);
  const frame = new Frame({ user, status, alarms, query: new URLSearchParams() });
  window.onhashchange = () => frame.refresh();
  for (;;) {
    await frame.refresh();
    await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
  }
}

start().catch((error) => logIn(why(error)));
