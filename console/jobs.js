// Imports, exports and their schedules.

import { call, upload } from "./api.js";
import { Table, ask, badge, button, count, dialog, fill, h, input, mayChange, panel, select, time } from "./dom.js";

const PIECE_BYTES = 1 << 20;
const JOBS_SHOWN = 50;
const FAILURES_PREVIEWED = 5;
const POLL_MS = 250;
/** In the order of the API's State, with their tones. */
const STATES = [["uploading", "accent"], ["queued", ""], ["running", "accent"], ["done", "good"], ["failed", "critical"], ["cancelled", ""]];
const [UPLOADING, DONE] = [0, 3];

/** @param {File} file @param {object} options @param {HTMLProgressElement} progress @returns {Promise<Job>} */
async function send(file, options, progress) {
  let job = await call("start_import", { name: file.name, options });
  try {
    for (let offset = 0; job.state === UPLOADING; offset += PIECE_BYTES) {
      if (!progress.isConnected) throw new Error("the upload was cancelled");
      job = await upload(job.id, offset, file.slice(offset, offset + PIECE_BYTES), offset + PIECE_BYTES >= file.size);
      Object.assign(progress, { hidden: false, max: file.size || 1, value: job.bytes });
    }
  } catch (error) {
    await call("cancel_job", { id: job.id }).catch(() => {});
    throw error;
  }
  if (job.state > DONE) throw new Error(job.problem || "the job was cancelled");
  return job;
}

/** @param {Job} job @returns {string} */
function tally({ tally, failed, missing_keys }) {
  if (!tally) return "";
  const counts = Object.entries({ ...tally, failed }).map(([what, many]) => `${count(many)} ${what}`).join(", ");
  return missing_keys.length ? `${counts}. The feed's tables lack: ${missing_keys.join("; ")}` : counts;
}

/** @param {File[]} files A feed, and the tables that it names. @returns {Promise<object>} */
async function readFeed(files) {
  const own = files.find((file) => file.name.endsWith(".toml")) ?? files[0];
  const tables = await Promise.all(files.filter((file) => file !== own).map(async (file) => [file.name, await file.text()]));
  return { name: own.name, text: await own.text(), tables: Object.fromEntries(tables) };
}

/** Shows what a feed makes of a file, and then offers to import it. @param {File} file @param {object} options @param {HTMLProgressElement} progress */
async function preview(file, options, progress) {
  const { id } = await send(file, { ...options, dry_run: true }, progress);
  let { job, failures } = await call("get_job", { id, failures_seen: 0 });
  while (job.state < DONE) {
    if (!progress.isConnected) return void (await call("cancel_job", { id }));
    Object.assign(progress, { max: job.lines || 1, value: job.lines_done });
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
    ({ job, failures } = await call("get_job", { id, failures_seen: 0 }));
  }
  const bad = failures.slice(0, FAILURES_PREVIEWED).map((it) => h("div", "mono problem", `line ${it.line}: ${it.name} ${it.description}: ${it.text}`));
  if (job.state !== DONE && !job.preview.length && !bad.length) throw new Error(job.problem || "the job was cancelled");
  const sending = h("progress", { hidden: true });
  const content = [job.preview.map((line) => h("div", "mono", line)), bad, h("p", "", `There would be ${tally(job)}`), h("p", "problem", job.problem), sending];
  ask(`What ${file.name} would do`, content, "Import it", async () => `Job ${(await send(file, options, sending)).id} has its file`);
}

function startImport() {
  const progress = h("progress", { hidden: true });
  const flags = [
    ["dry_run", "Dry run: report what would happen, and change nothing"],
    ["update", "Update the records of a CSV that exist"],
    ["force", "Let a sync remove more than its feed allows"],
    ["blocking", "Keep other writers out until it ends"],
  ];
  const content = [
    input("file", "A file, which may be in a zip or packed with gzip", { type: "file", required: true }),
    input("feed", "For a layout of someone else's, its feed and the tables that it names", { type: "file", multiple: true }),
    select("dialect", "Dialect, for PDBI commands", ["epap", "udr", "full"]),
    flags.map(([name, label]) => input(name, label, { type: "checkbox" })),
    progress,
  ];
  ask("Import a file", content, "Import", async (value, form) => {
    const options = { dialect: value("dialect").replace("epap", ""), ...Object.fromEntries(flags.map(([name]) => [name, Boolean(value(name))])) };
    const file = /** @type {File} */ (new FormData(form).get("file"));
    const feed = /** @type {File[]} */ (new FormData(form).getAll("feed")).filter((it) => it.name);
    if (!feed.length) return `Job ${(await send(file, options, progress)).id} has its file`;
    await preview(file, { ...options, feed: await readFeed(feed) }, progress);
    return "Nothing is changed yet";
  });
}

const exportFields = () => [
  h("div", "fields", select("format", "Format", ["pdbi", "comma", "pipe", "space", "sds-csv", "sds-xml", "hlrr", "exml"]), select("mode", "Mode", ["snapshot", "blocking", "real-time"])),
  input("range", "For exml, the keys that are wanted; empty for all", { placeholder: "MSISDN:447700900000-447700900999" }),
  input("gzip", "Pack it with gzip", { type: "checkbox" }),
];

/** @param {(name: string) => string} value @returns {object} */
const exportRequest = (value) => ({ format: value("format"), range: value("range").trim(), mode: value("mode"), gzip: Boolean(value("gzip")) });

function download() {
  ask("Export to this computer", exportFields(), "Export", async (value) => {
    const { ticket } = await call("export", exportRequest(value));
    h("a", { href: `download/${ticket}`, download: "" }).click();
    return "The export has begun";
  });
}

function schedule() {
  const content = [
    h("div", "fields", input("name", "Name", { required: true }), input("cron", "When, as cron in UTC; empty for once, now", { placeholder: "0 3 * * *" })),
    input("location", "A folder on the nodes, or sftp://USER@HOST/PATH", { required: true }),
    h("div", "fields", input("host_key", "SFTP: the server's fingerprint"), input("identity_file", "SFTP: a key file on the nodes")),
    exportFields(),
  ];
  ask("Schedule an export", content, "Schedule", async (value) => {
    const place = Object.fromEntries(["location", "host_key", "identity_file"].map((name) => [name, value(name).trim()]));
    const work = { schedule: { cron: value("cron").trim(), export: exportRequest(value) } };
    return `${(await call("add_routine", { name: value("name").trim(), place, work })).name} is scheduled`;
  });
}

/** @param {Job} job */
async function showFailures({ id, name }) {
  const [table, more] = [new Table(["Line", "Code", "Why", "Text"], "None."), h("div", "actions")];
  let seen = 0;
  async function load() {
    const { job, failures } = await call("get_job", { id, failures_seen: seen });
    const shown = failures.slice(0, 100);
    table.show(shown.map((it) => [it.line, `${it.code} ${it.name}`, it.description, h("span", "mono", it.text)]));
    const place = h("span", "faint", `${count(seen + 1)} to ${count(seen + shown.length)} of ${count(job.failed)}`);
    seen += shown.length;
    fill(more, place, seen < job.failed && button("Next", load), button("Close", () => open.close()));
  }
  await load();
  const open = dialog(`Failed lines of ${name}`, table.element, more);
  open.className = "wide";
}

/** @param {string} title @param {string} text @param {string} verb @param {() => Promise<unknown>} act */
function confirm(title, text, verb, act) {
  ask(title, h("p", "", text), verb, () => act().then(() => "Done"), "danger");
}

/** @param {Job} job @param {boolean} mayCancel @returns {Child[]} */
function jobRow(job, mayCancel) {
  const { id, state, lines, lines_done, failed } = job;
  const chore = job.work?.chore;
  const kind = chore ?? (job.work?.export ? "export" : (job.work?.import ?? job.work?.undo)?.dry_run ? "dry run" : job.work?.undo ? "undo" : "import");
  const [word, tone] = STATES[state] ?? ["unknown", ""];
  const progress = lines || chore
    ? [h("progress", { max: lines, value: lines_done }), h("div", "faint", `${count(lines_done)} of ${count(lines)} ${chore ? "numbers" : "lines"}`)]
    : `${count(job.bytes)} bytes`;
  const cancel = () => confirm(`Cancel job ${id}?`, "What it has applied stays.", "Cancel the job", () => call("cancel_job", { id }));
  return [
    id, kind, [h("div", "mono", job.name), h("div", "problem", job.problem), h("div", "faint", job.remark), h("div", "faint", tally(job))],
    h("span", "nowrap", time(job.created * 1000)), badge(word, state === DONE && failed ? "minor" : tone), progress,
    h("div", "actions small", failed > 0 && button(`${count(failed)} ${chore ? "reported" : "failed"}`, () => showFailures(job)), mayCancel && !chore && state < DONE && button("Cancel", cancel)),
  ];
}

/** @param {Routine} routine @param {boolean} mayRemove @returns {Child[]} */
function routineRow({ name, place, work, problem, paused, passed_over }, mayRemove) {
  const when = work.schedule
    ? `exports ${work.schedule.cron || "once"}, next at ${time(work.schedule.next_run * 1000) || "once"}`
    : `imports, looking every ${work.watch?.interval_s} s`;
  const remove = () => confirm(`Remove ${name}?`, "Its files stay where they are.", "Remove", () => call("remove_routine", { name }));
  return [name, h("span", "mono", place.location), [when, h("div", "problem", paused ? "paused since a restore" : problem),
    passed_over.map((file) => h("div", "faint", `not taken: ${file}`))],
    mayRemove && h("div", "actions small", button("Remove", remove))];
}

/** @param {Context} context @returns {Page} */
export function jobs(context) {
  const may = mayChange(context);
  const table = new Table(["Job", "Kind", "File", "Created (UTC)", "State", "Progress", ""], "There has been no job this week.");
  const routines = new Table(["Name", "Place", "What", ""], "There is no schedule or watch.");
  const actions = [context.user.role === "admin" && button("Export…", download), may && button("Import…", startImport, "primary")];
  const element = h("div", "stack",
    panel("Jobs", actions, table.element),
    panel("Schedules and watches", may && button("Schedule an export…", schedule), routines.element));
  async function refresh() {
    const [all, standing] = await Promise.all([call("list_jobs"), call("list_routines")]);
    table.show(all.jobs.filter((job, place) => place < JOBS_SHOWN || job.state < DONE).map((job) => jobRow(job, may)));
    routines.show(standing.routines.map((routine) => routineRow(routine, may)));
  }
  return { element, refresh };
}
