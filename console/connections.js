// Who is connected to this node.

import { call } from "./api.js";
import { Table, ask, badge, button, fill, h, panel, time } from "./dom.js";

/** @param {Actor} actor */
function close({ id, address }) {
  const content = h("p", "", `It is from ${address}. If it has a transaction open, that is rolled back.`);
  ask(`Close connection ${id}?`, content, "Close it", async () => {
    await call("close_connection", { id });
    return `Connection ${id} is closed`;
  }, "danger");
}

/** @param {Context} context @returns {Page} */
export function connections({ user }) {
  const table = new Table(["Id", "Interface", "Address", "User", "Since (UTC)", "Access", ""], "Nobody is connected.");
  const lock = h("span", "");
  async function refresh() {
    const { connections, lock_holder } = await call("list_connections");
    fill(lock, lock_holder ? badge(`${lock_holder} has the write lock`, "minor") : badge("the write lock is free", "good"));
    table.show(connections.map(({ actor, since_ms, may_write, holds_lock }) => [
      actor.id, actor.interface, h("span", "mono", actor.address), actor.user, time(since_ms),
      [may_write ? "write " : "read ", holds_lock && badge("has the lock", "minor")],
      user.role === "admin" && h("div", "actions small", button("Close", () => close(actor))),
    ]));
  }
  return { element: panel("Connected to this node", lock, table.element), refresh };
}
