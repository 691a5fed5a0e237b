import type { Snapshot } from "../report/model.js";
import { checkSnapshotSize, parseSnapshot } from "../report/parse.js";
import { html } from "./dom.js";

/** Some browsers start to read the address only after the click has returned. */
const DOWNLOAD_MILLISECONDS = 60_000;

export async function readSnapshot(file: File): Promise<Snapshot> {
  checkSnapshotSize(file.size);
  return parseSnapshot(await file.arrayBuffer());
}

export function download(name: string, text: string): void {
  const href = URL.createObjectURL(new Blob([text], { type: "application/octet-stream" }));
  html("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), DOWNLOAD_MILLISECONDS);
}
