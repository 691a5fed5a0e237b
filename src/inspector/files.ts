import { writeHeapSnapshot } from "../report/heapsnapshot.js";
import type { Snapshot } from "../report/model.js";
import { checkSnapshotSize } from "../report/parse.js";
import { STEP, type Steps } from "../report/steps.js";
import { html } from "./dom.js";

/** Some browsers start to read the address only after the click has returned. */
const DOWNLOAD_MILLISECONDS = 60_000;

export async function readFileBytes(file: File): Promise<Uint8Array> {
  checkSnapshotSize(file.size);
  return new Uint8Array(await file.arrayBuffer());
}

/** `JSON.stringify(snapshot)` in parts, with the blocks last. */
export function* jsonOf({ blocks, ...rest }: Snapshot): Steps<BlobPart[]> {
  const parts: BlobPart[] = [`${JSON.stringify(rest).slice(0, -1)},"blocks":[`];
  for (let start = 0; start < blocks.length; start += STEP) {
    const some = JSON.stringify(blocks.slice(start, start + STEP)).slice(1, -1);
    parts.push(new Blob([start ? "," : "", some]));
    yield;
  }
  return [...parts, "]}"];
}

/** Turning text into a `Blob` takes time too. */
export function* heapSnapshotOf(snapshot: Snapshot): Steps<BlobPart[]> {
  const parts: BlobPart[] = [];
  yield* writeHeapSnapshot(snapshot, (text) => parts.push(new Blob([text])));
  return parts;
}

/** Such as `heap-2026-03-01-142530.json`, in local time, so that saved files sort by their age. */
export function fileNameOf({ time = Date.now() }: Snapshot, extension: string): string {
  const local = new Date(time - new Date(time).getTimezoneOffset() * 60_000).toISOString();
  return `heap-${local.slice(0, 19).replace("T", "-").replaceAll(":", "")}.${extension}`;
}

export function download(name: string, parts: BlobPart[]): void {
  const href = URL.createObjectURL(new Blob(parts, { type: "application/octet-stream" }));
  html("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), DOWNLOAD_MILLISECONDS);
}
