// The settings, the allow-list, and the console's users.

import { call } from "./api.js";
import { Table, ask, badge, button, h, input, mayChange, panel, select } from "./dom.js";

/** @param {string} name @param {object} change @returns {Promise<string>} */
const change = (name, change) => call("change_setting", { name, change }).then(() => `${name} is changed`);

/** @param {Setting} setting */
function edit({ name, value, help, default: usual, is_secret }) {
  const field = is_secret ? { type: "password" } : { value };
  const content = [h("p", "", `${help}.`), input("value", `Value, or nothing for the default of ${usual}`, field)];
  ask(name, content, "Save", (typed) => change(name, typed("value").trim() ? { set: typed("value") } : { reset: true }));
}

function allow() {
  const content = h("div", "fields",
    input("range", "ADDRESS or ADDRESS/BITS", { required: true, placeholder: "192.0.2.0/24" }),
    select("access", "Access", ["read", "write"]));
  ask("Allow an address", content, "Allow", (value) => change("allow", { add: `${value("range").trim()}=${value("access")}` }));
}

/** @param {string} range */
function disallow(range) {
  const content = h("p", "", "Connections that only this entry lets in are closed at once.");
  ask(`Remove ${range}?`, content, "Remove", () => change("allow", { remove: range }), "danger");
}

/** @param {User | undefined} user None to add one. @param {boolean} isFirst */
function setUser(user, isFirst) {
  const content = [
    isFirst && h("p", "", "Once there is a user, everyone must log in."),
    input("name", "Name", { required: true, value: user?.name ?? "", readOnly: Boolean(user) }),
    select("role", "Role", isFirst ? ["admin"] : ["viewer", "admin"], user ? { value: user.role } : {}),
    input("password", "New password", { type: "password", required: true, minLength: 10, autocomplete: "new-password" }),
  ];
  ask(user ? `Change ${user.name}` : "Add a user", content, "Save", async (value) => {
    const { name } = await call("set_user", { name: value("name").trim(), role: value("role"), password: value("password") });
    return `${name} may log in`;
  });
}

/** @param {User} user */
function removeUser({ name }) {
  const content = h("p", "", "That also ends the user's sessions.");
  ask(`Remove ${name}?`, content, "Remove", () => call("remove_user", { name }).then(() => `${name} is removed`), "danger");
}

/** @param {Context} context @returns {Page} */
export function settings(context) {
  const [may, isAdmin] = [mayChange(context), context.user.role === "admin"];
  const all = new Table(["Setting", "Value", "Meaning", ""], "");
  const allowed = new Table(["Addresses", "Access", ""], "No client may connect.");
  const users = new Table(["Name", "Role", ""], "There are none, so there is no login.");
  const actions = (/** @type {Child[]} */ ...buttons) => may && h("div", "actions small", buttons);
  const element = h("div", "stack",
    h("div", "row",
      panel("Who may provision", may && button("Allow an address…", allow), allowed.element),
      isAdmin && panel("Console users", may && button("Add a user…", () => setUser(undefined, !context.user.name)), users.element)),
    panel("Settings", null, all.element));

  async function refresh() {
    const { settings } = await call("list_settings");
    const items = settings.find(({ name }) => name === "allow")?.value.split(",").filter((item) => item.includes("=")) ?? [];
    allowed.show(items.map((item) => item.split("=")).map(([range, access]) =>
      [h("span", "mono", range), badge(access, access === "write" ? "accent" : ""), actions(button("Remove", () => disallow(range)))]));
    all.show(settings.filter(({ name }) => name !== "allow").map((setting) => [
      h("span", "mono nowrap", setting.name),
      h(setting.value === setting.default ? "span" : "b", "mono", setting.is_secret ? "(hidden)" : setting.value),
      h("span", "faint", setting.help),
      actions(button("Edit", () => edit(setting))),
    ]));
    if (!isAdmin) return;
    users.show((await call("list_users")).users.map((user) =>
      [user.name, user.role, actions(button("Change", () => setUser(user, false)), button("Remove", () => removeUser(user)))]));
  }
  return { element, refresh };
}
