// Calling the public API.

const KEY = "unitrec key";
const POLL_MS = 2_000;
const NO_REPLY = "The service does not answer. Check that it is running, then try again.";
const FILE_CHANGED = "The file has changed or moved since it was chosen. Choose it again.";
const READ_ONLY = "This key may not change anything. Choose “Forget key” and enter the API key.";

/** Kept for this tab alone, and gone when it closes. */
export const key = {
  get: () => sessionStorage.getItem(KEY),
  set: (value) => sessionStorage.setItem(KEY, value),
  forget: () => sessionStorage.removeItem(KEY),
};

export const pathOf = (kind, id) => `${kind}/${encodeURIComponent(id)}`;

export class Problem extends Error {
  constructor({ detail, code, errors = [] }) {
    super(detail);
    this.code = code;
    this.errors = errors;
  }
}

/** Resolves to the reply's JSON, with `accepted` set for a 202. */
export async function request(method, path, { query, body, signal } = {}) {
  const headers = { ...authorization(), ...(body && { "Content-Type": "application/json" }) };
  const options = { method, headers, body: JSON.stringify(body), signal };
  const response = await fetch(urlOf(path, query), options).catch(() => null);
  const reply = await response?.json().catch(() => null);
  signal?.throwIfAborted();
  return accept(method, response?.status, reply);
}

/** Posts a file. `onsent` is told the share that has gone, which `fetch` cannot report. */
export async function upload(path, file, { query, signal, onsent }) {
  signal?.throwIfAborted();
  const call = Object.assign(new XMLHttpRequest(), { responseType: "json" });
  call.open("POST", urlOf(path, query));
  for (const header of Object.entries(authorization())) call.setRequestHeader(...header);
  call.upload.onprogress = ({ loaded, total }) => onsent(loaded / total);
  signal?.addEventListener("abort", () => call.abort());
  await new Promise((resolve) => {
    call.onloadend = resolve;
    call.send(file);
  });
  signal?.throwIfAborted();
  if (!call.status) await checkReadable(file);
  return accept("POST", call.status, call.response);
}

const authorization = () => (key.get() ? { Authorization: `Bearer ${key.get()}` } : {});

/** A list repeats its parameter, and what is empty is left out. */
function urlOf(path, query = {}) {
  const pairs = Object.entries(query).flatMap(([name, given]) =>
    [given].flat().map((value) => [name, value]),
  );
  const filled = pairs.filter(([, value]) => value != null && value !== "");
  return `v1/${path}?${new URLSearchParams(filled)}`;
}

async function checkReadable(file) {
  try {
    await file.slice(0, 1).arrayBuffer();
  } catch {
    throw new Problem({ detail: FILE_CHANGED });
  }
}

function accept(method, status, reply) {
  if (!status) throw new Problem({ detail: NO_REPLY });
  if (status < 300 && reply) return { ...reply, accepted: status === 202 };
  if (status === 401) dispatchEvent(new Event("unauthorized"));
  if (reply?.code === "forbidden" && method !== "GET" && key.get()) {
    throw new Problem({ ...reply, detail: READ_ONLY });
  }
  const detail = `The reply was not the service’s own (HTTP ${status}). Try again.`;
  throw new Problem({ detail, ...reply });
}

/** The API as one view uses it. Its reads end when `signal` does; its writes always finish. */
export class Api {
  #revision;
  #writes = Promise.resolve();

  constructor(signal) {
    this.signal = signal;
  }

  get(path, query, signal = this.signal) {
    return request("GET", path, { query, signal });
  }

  /** Ask a model, on a replica that has seen this view's writes. */
  async query(path, query, signal) {
    const after = this.#revision;
    try {
      return await this.get(path, { ...query, after }, signal);
    } catch (error) {
      if (!after || error.errors?.[0]?.at !== "after") throw error;
      // The database was restored, and has lost that revision.
      if (this.#revision === after) this.#revision = undefined;
      return this.query(path, query, signal);
    }
  }

  /** One at a time, so that of two quick clicks the second wins. */
  write(method, path, options) {
    const written = this.#writes.then(async () => {
      const reply = await request(method, path, options);
      this.#revision = reply.revision;
      return reply;
    });
    this.#writes = written.catch(() => {});
    return written;
  }

  /** A source of signals, each of which ends the one before: a late reply is never shown. */
  turns() {
    let turn;
    return () => {
      turn?.abort();
      turn = new AbortController();
      return AbortSignal.any([this.signal, turn.signal]);
    };
  }

  /** Repeat `step` for as long as the view is open and in sight, also if it is refused. */
  async poll(step) {
    for (;;) {
      await new Promise((resolve) => setTimeout(resolve, POLL_MS));
      if (this.signal.aborted) return;
      if (document.hidden) continue;
      await step().catch((error) => {
        if (!(error instanceof Problem || this.signal.aborted)) throw error;
      });
    }
  }
}
