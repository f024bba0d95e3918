// The parts that pages are made of. Text only ever becomes text nodes, so none can be taken for markup.

/** @param {Child[]} children @returns {(Node | string)[]} */
function flat(children) {
  return children.flatMap((child) => {
    if (Array.isArray(child)) return flat(child);
    if (child === false || child === null || child === undefined) return [];
    return [child instanceof Node ? child : String(child)];
  });
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag @param {string | Partial<HTMLElementTagNameMap[Tag]>} properties Or just its classes.
 * @param {...Child} children @returns {HTMLElementTagNameMap[Tag]}
 */
export function h(tag, properties, ...children) {
  const element = document.createElement(tag);
  Object.assign(element, typeof properties === "string" ? { className: properties } : properties);
  element.append(...flat(children));
  return element;
}

/**
 * Replaces only the children that differ, so that a refresh disturbs no click, focus or selection.
 * A handler must therefore depend only on what its child shows.
 * @param {Element} parent @param {...Child} children
 */
export function fill(parent, ...children) {
  const wanted = flat(children).map((child) => (child instanceof Node ? child : new Text(child)));
  wanted.forEach((child, place) => {
    const old = parent.childNodes[place];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild?.remove();
}

/** @param {number} value @returns {string} */
export const count = (value) => Math.round(value).toLocaleString("en-US");

/** @param {number} ms @returns {string} In UTC, as every log has it. */
export const time = (ms) => (ms ? new Date(ms).toISOString().slice(0, 19).replace("T", " ") : "");

/** @param {unknown} error @returns {string} */
export const why = (error) => (error instanceof Error ? error.message : String(error));

/** @param {string} text @param {string} tone @returns {HTMLElement} */
export const badge = (text, tone = "") => h("span", `badge ${tone}`, text);

/** @param {string} title @param {Child} actions @param {...Child} content @returns {HTMLElement} */
export function panel(title, actions, ...content) {
  return h("section", "panel", h("header", "", h("h2", "", title), h("div", "actions", actions)), content);
}

export class Table {
  /** @param {string[]} headings @param {string} empty What it says if it has no rows. */
  constructor(headings, empty) {
    const head = h("thead", "", h("tr", "", headings.map((heading) => h("th", { scope: "col" }, heading))));
    this.body = h("tbody", "");
    this.empty = h("tr", "", h("td", { colSpan: headings.length, className: "empty" }, empty));
    this.element = h("div", "scroll", h("table", "", head, this.body));
  }

  /** @param {Child[][]} rows @returns {HTMLElement} */
  show(rows) {
    fill(this.body, rows.length ? rows.map((row) => h("tr", "", row.map((cell) => h("td", "", cell)))) : this.empty);
    return this.element;
  }
}

/** @param {string} text @param {string} tone */
export function toast(text, tone = "good") {
  const note = h("div", { className: `toast ${tone}`, role: "status" }, text);
  document.querySelector(".toast")?.remove();
  document.body.append(note);
  setTimeout(() => note.remove(), 6000);
}

/** @param {string} label @param {() => unknown} act @param {string} tone @returns {HTMLButtonElement} */
export function button(label, act, tone = "") {
  const onclick = () => Promise.resolve().then(act).catch((error) => toast(why(error), "bad"));
  return h("button", { type: "button", className: tone, onclick }, label);
}

/** @param {string} name @param {string} label @param {Partial<HTMLInputElement>} more @returns {HTMLElement} */
export function input(name, label, more = {}) {
  const control = h("input", { name, autocomplete: "off", spellcheck: false, ...more });
  return more.type === "checkbox" ? h("label", "check", control, label) : h("label", "", h("span", "", label), control);
}

/**
 * @param {string} name @param {string} label @param {string[]} choices @param {{ value?: string, required?: boolean }} more
 * @returns {HTMLElement}
 */
export function select(name, label, choices, more = {}) {
  const control = h("select", { name }, choices.map((value) => h("option", { value }, value)));
  return h("label", "", h("span", "", label), Object.assign(control, more));
}

/**
 * If `submit` fails, the form says why and keeps what was typed.
 * @param {Child} content @param {Child} buttons
 * @param {(value: (name: string) => string, form: HTMLFormElement) => Promise<void>} submit
 * @returns {HTMLFormElement}
 */
export function form(content, buttons, submit) {
  const [problem, foot] = [h("p", { className: "problem", role: "alert" }), h("fieldset", "", buttons)];
  const element = h("form", "", content, problem, foot);
  element.onsubmit = async (event) => {
    event.preventDefault();
    const data = new FormData(element);
    [problem.textContent, foot.disabled] = ["", true];
    await submit((name) => String(data.get(name) ?? ""), element).catch((error) => fill(problem, why(error)));
    foot.disabled = false;
  };
  return element;
}

/** @param {string} title @param {...Child} content @returns {HTMLDialogElement} */
export function dialog(title, ...content) {
  const element = h("dialog", { onclose: () => element.remove() }, h("h2", "", title), content);
  document.body.append(element);
  element.showModal();
  return element;
}

/**
 * A form in a dialog. `submit` gives what to say once it has succeeded.
 * @param {string} title @param {Child} content @param {string} verb
 * @param {(value: (name: string) => string, form: HTMLFormElement) => Promise<string>} submit @param {string} tone
 */
export function ask(title, content, verb, submit, tone = "primary") {
  const buttons = [button("Cancel", () => open.close()), h("button", tone, verb)];
  const open = dialog(title, form(content, buttons, async (value, element) => {
    toast(await submit(value, element));
    open.close();
  }));
}

/** @param {Context} context @returns {boolean} Whether the user may change what only the active can. */
export const mayChange = ({ user, status }) => user.role === "admin" && status.active;

/** @param {Actor | null} actor @returns {Child} */
export function who(actor) {
  if (!actor) return "";
  const how = actor.id ? `${actor.interface} ${actor.id}` : actor.interface;
  return [h("div", "nowrap", actor.user ? `${actor.user}, ${how}` : how), h("div", "faint mono nowrap", actor.address)];
}
