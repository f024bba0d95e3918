// Who is connected to this node, and the signalling peers of this node and of the cards.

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

/** @param {string} owner @param {SignallingPeer} peer */
function peerRow(owner, { protocol, name, address, state, since_ms, problem }) {
  return [owner, protocol, name, h("span", "mono", address), badge(state, state === "open" ? "good" : "major"), time(since_ms), problem];
}

/** @param {Context} context @returns {Page} */
export function connections({ user }) {
  const table = new Table(["Id", "Interface", "Address", "User", "Since (UTC)", "Access", ""], "Nobody is connected.");
  const lock = h("span", "");
  const peerTable = new Table(["Of", "Protocol", "Peer", "Address", "State", "Since (UTC)", "Problem"], "There are none.");
  async function refresh() {
    const [{ connections, lock_holder, peers }, { cards }] = await Promise.all([call("list_connections"), call("list_cards")]);
    peerTable.show([
      ...peers.map((peer) => peerRow("this node", peer)),
      ...cards.filter((card) => card.address).flatMap((card) =>
        card.peers.map((peer) => peerRow(`card ${card.clli} ${String(card.cardloc).padStart(4, "0")}`, peer))),
    ]);
    fill(lock, lock_holder ? badge(`${lock_holder} has the write lock`, "minor") : badge("the write lock is free", "good"));
    table.show(connections.map(({ actor, since_ms, may_write, holds_lock }) => [
      actor.id, actor.interface, h("span", "mono", actor.address), actor.user, time(since_ms),
      [may_write ? "write " : "read ", holds_lock && badge("has the lock", "minor")],
      user.role === "admin" && h("div", "actions small", button("Close", () => close(actor))),
    ]));
  }
  return { element: h("div", "stack", panel("Connected to this node", lock, table.element), panel("Signalling peers", "", peerTable.element)), refresh };
}
