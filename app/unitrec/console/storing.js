// The import itself, once its dry run is confirmed.

import { request, upload } from "./api.js";
import { number } from "./format.js";
import { receiptCard } from "./outcome.js";

const COUNT_MS = 500;

/** Resolves to the receipt. It goes on if the view is left, as every write does. */
export async function store({ file, sheet, query, reading }, dryRun, progress) {
  const { kind } = sheet;
  progress.show("Sending the file…");
  const stop = await followCount(kind, dryRun.stored, progress);
  const report = await upload(`import/${kind}`, file, {
    query: { ...query, skip_invalid: dryRun.skipped > 0 },
    onsent: progress.sending("Checking and storing the rows…"),
  }).finally(stop);
  const extras = {};
  if (sheet.hasTitles) {
    const columns = { item: sheet.position("item"), title: sheet.position("title") };
    const options = {
      query: { kind, ...reading, ...columns },
      onsent: progress.sending("Storing the titles…"),
    };
    await upload("import/titles", file, options).then(
      ({ stored }) => (extras.titled = stored),
      (error) => (extras.failed = error), // the rows are in, so this is no reason to send them again
    );
  }
  if (kind === "events" || kind === "ratings") {
    // Left alone, the models would rest first after any fit that began during the import.
    await request("POST", "refit", { query: { wait: false } }).catch(() => null);
    const page = await request("GET", kind, { query: { limit: 1 } }).catch(() => null);
    extras.user = page?.[kind][0]?.user;
  }
  return receiptCard(kind, report, extras);
}

/** An import replies only at its end, but the store's count grows meanwhile. Gives a `stop`. */
async function followCount(kind, expected, progress) {
  const following = new AbortController();
  const counted = async () => (await request("GET", "stats", { signal: following.signal }))[kind];
  const before = await counted();
  async function follow() {
    while (!following.signal.aborted) {
      await new Promise((resolve) => setTimeout(resolve, COUNT_MS));
      const done = Math.min((await counted().catch(() => before)) - before, expected);
      if (done > 0)
        progress.show(`Stored ${number(done)} of ${number(expected)}.`, done / expected);
    }
  }
  follow();
  return () => following.abort();
}
