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
export async function request(method, path, { query = {}, body, signal } = {}) {
  const given = Object.entries(query).filter(([, value]) => value != null && value !== "");
  const headers = key.get() ? { Authorization: `Bearer ${key.get()}` } : {};
  if (body && !(body instanceof Blob)) {
    headers["Content-Type"] = "application/json";
    body = JSON.stringify(body);
  }
  const url = `v1/${path}?${new URLSearchParams(given)}`;
  const response = await fetch(url, { method, headers, body, signal }).catch(() => null);
  const reply = await response?.json().catch(() => null);
  signal?.throwIfAborted();
  if (response?.ok && reply) return { ...reply, accepted: response.status === 202 };
  if (!response && body instanceof Blob) await checkReadable(body);
  throw refusal(method, response, reply);
}

async function checkReadable(file) {
  await file
    .slice(0, 1)
    .arrayBuffer()
    .catch(() => {
      throw new Problem({ detail: FILE_CHANGED });
    });
}

function refusal(method, response, reply) {
  if (!response) return new Problem({ detail: NO_REPLY });
  if (response.status === 401) dispatchEvent(new Event("unauthorized"));
  if (reply?.code === "forbidden" && method !== "GET" && key.get()) {
    return new Problem({ ...reply, detail: READ_ONLY });
  }
  const detail = `The reply was not the service’s own (HTTP ${response.status}). Try again.`;
  return new Problem({ detail, ...reply });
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

  /** Repeat `step` for as long as the view is open and in sight. */
  async poll(step) {
    for (;;) {
      await new Promise((resolve) => setTimeout(resolve, POLL_MS));
      if (this.signal.aborted) return;
      if (!document.hidden) await step();
    }
  }
}
