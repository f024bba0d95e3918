// The messages of proto/pdba/v1 as JSON, as far as the console reads them.

interface Actor { interface: string; address: string; user: string; id: number }
interface Member {
  name: string; address: string; site: string; voter: boolean; reachable: boolean; active: boolean;
  level: number; version: string; problem: string; witness: boolean;
}
interface Status {
  name: string; version: string; active: boolean; level: number; connections: number;
  active_address: string; problem: string; members: Member[]; notes: string[]; held: boolean;
}
interface Card {
  clli: string; cardloc: number; status: number; level: number; loadperc: number; node: string; address: string;
  peers: SignallingPeer[];
}
interface SignallingPeer { protocol: string; name: string; address: string; state: string; problem: string; since_ms: number }
interface Alarm { name: string; instance: string; severity: string; text: string; raised_ms: number; cleared_ms: number }
interface Second { at_ms: number; level: number; levels_a_second: number; p50_ms: number | null; p99_ms: number | null }
interface Connection { actor: Actor; since_ms: number; may_write: boolean; holds_lock: boolean }
interface Field { label: string; value: string; json?: string }
interface Row { kind: string; fields: Field[] }
interface FieldKind {
  label: string; help: string; is_key: boolean; is_fixed: boolean; is_name: boolean; takes_json: boolean; default_value: string; choices: string[];
}
interface Kind { model: string; name: string; title: string; count: number; fields: FieldKind[] }
interface Position { level: number; sequence: number }
interface Change { before: Row | null; after: Row | null }
interface Entry {
  position: Position; made_level: boolean; at_ms: number; actor: Actor | null; commands: string[];
  more_commands: number; changes: Change[]; more_changes: number; error: string;
}
interface Job {
  id: number; name: string; state: number; problem: string; routine: string; remark: string;
  work: { import?: { dry_run: boolean }; undo?: { dry_run: boolean }; export?: object; chore?: string } | null;
  created: number; bytes: number; lines: number; lines_done: number; succeeded: number; failed: number;
  tally: Record<string, number> | null; preview: string[]; missing_keys: string[];
}
interface Failure { line: number; code: number; name: string; description: string; text: string }
interface Routine {
  name: string; place: { location: string }; problem: string; paused: boolean; passed_over: string[];
  work: { watch?: { interval_s: number }; schedule?: { cron: string; next_run: number } };
}
interface Setting { name: string; value: string; default: string; help: string; is_secret: boolean }
interface User { name: string; role: string }

// The OpenAPI file, likewise.
interface Schema {
  $ref?: string; type?: string | string[]; description?: string; enum?: string[]; anyOf?: Schema[]; items?: Schema;
  properties?: Record<string, Schema>;
}
type Content = Record<string, { schema: Schema; "x-data"?: Schema }>;
interface Operation {
  summary: string; description: string; tags: string[]; requestBody?: { content: Content };
  parameters: { name: string; in: string; description: string; schema: Schema }[]; responses: Record<string, { content?: Content }>;
}
interface OpenApi {
  paths: Record<string, Record<string, Operation>>;
  components: { schemas: Record<string, Schema>; responses: Record<string, { description: string; content: Content }> };
}

/** What each call answers. */
interface Replies {
  who: User;
  log_in: object;
  log_out: object;
  status: Status;
  switchover: { active: string };
  list_cards: { cards: Card[] };
  list_alarms: { raised: Alarm[]; cleared: Alarm[] };
  get_activity: { seconds: Second[] };
  list_connections: { connections: Connection[]; lock_holder: string; peers: SignallingPeer[] };
  close_connection: object;
  read_log: { entries: Entry[]; kept_from_ms: number; records: Row[] };
  list_kinds: { kinds: Kind[] };
  list_records: { records: Row[]; next: string };
  edit_record: { level: number };
  list_jobs: { jobs: Job[] };
  get_job: { job: Job; failures: Failure[] };
  start_import: Job;
  cancel_job: Job;
  export: { ticket: string };
  list_routines: { routines: Routine[] };
  add_routine: Routine;
  remove_routine: object;
  list_settings: { settings: Setting[] };
  change_setting: object;
  list_users: { users: User[] };
  set_user: User;
  remove_user: object;
}

type Child = Node | string | number | false | null | undefined | Child[];

/** What the frame knows, and gives to a page. */
interface Context { user: User; status: Status; alarms: Replies["list_alarms"]; query: URLSearchParams }
/** `refresh` is called about once a second. */
interface Page { element: HTMLElement; refresh?: () => Promise<void> }
