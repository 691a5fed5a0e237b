import { createReadStream } from "node:fs";
import { stat, writeFile } from "node:fs/promises";
import type { Snapshot } from "../report/model.js";
import { checkSnapshotSize, parseSnapshot } from "../report/parse.js";
import { HeapError } from "../types/error.js";
import { CommandError } from "./error.js";

const CAUSES: Record<string, string> = {
  ENOENT: "There is no such file or folder.",
  ENOTDIR: "There is no such file or folder.",
  EISDIR: "This is a folder.",
  EACCES: "Permission is denied.",
};

export function displayNameOf(file: string): string {
  return file === "-" ? "standard input" : file;
}

function blame(file: string, error: unknown): never {
  const { code = "", syscall, message } = error as NodeJS.ErrnoException;
  if (!syscall && !(error instanceof HeapError)) throw error;
  throw new CommandError(`${displayNameOf(file)}: ${CAUSES[code] ?? message}`);
}

export async function readSnapshot(file: string): Promise<Snapshot> {
  try {
    if (file !== "-") checkSnapshotSize((await stat(file)).size);
    // A pipe has no size to ask for, so the limit is checked as the bytes come too.
    const stream =
      file === "-" ? process.stdin : createReadStream(file, { highWaterMark: 1 << 20 });
    const chunks: Buffer[] = [];
    let size = 0;
    for await (const chunk of stream) {
      size += chunk.length;
      checkSnapshotSize(size);
      chunks.push(chunk);
    }
    return parseSnapshot(Buffer.concat(chunks.splice(0)));
  } catch (error) {
    blame(file, error);
  }
}

/** A snapshot may be the only record of a fault, so a slip of `-o` must not replace it. */
export async function writeOutput(file: string, text: string, inputs: string[]): Promise<void> {
  const identify = (path: string): Promise<string | undefined> =>
    stat(path, { bigint: true }).then(
      (status) => (status.isFile() ? `${status.dev} ${status.ino}` : undefined),
      () => undefined,
    );
  const target = await identify(file);
  if (target && (await Promise.all(inputs.map(identify))).includes(target)) {
    throw new CommandError(`${file}: The output would replace the snapshot. Choose another name.`);
  }
  await writeFile(file, text).catch((error) => blame(file, error));
}
