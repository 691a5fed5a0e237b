// The custom section that tells an engine which branches are seldom taken. The engine then puts
// their code out of the way, and saves registers only on entering them. One that does not know the
// section ignores it.

import { builtin } from "../types/node.js";
import { asciiName } from "./encode.js";
import { Writer } from "./writer.js";

export const BRANCH_HINTS = "metadata.code.branch_hint";
/** A hint's length, and the value for a condition that is usually false. */
const UNLIKELY = [1, 0];
/** Node 20 to 24 have a V8 that is older than this, and reads the section only when told to. */
const V8_WITH_HINTS = [13, 7];

/** The section's content, with its name, or nothing if no body has a hint. Keys are function indexes. */
export function encodeBranchHints(
  bodies: Map<number, { unlikely?: number[] }>,
): Uint8Array | undefined {
  const offsetsIn = (index: number): number[] => bodies.get(index)?.unlikely ?? [];
  const hinted = Uint32Array.from(bodies.keys()).filter((index) => offsetsIn(index).length);
  if (!hinted.length) return undefined;
  const out = new Writer();
  out.write(asciiName(BRANCH_HINTS));
  out.unsigned(hinted.length);
  for (const index of hinted.sort()) {
    out.unsigned(index);
    out.unsigned(offsetsIn(index).length);
    for (const offset of offsetsIn(index)) {
      out.unsigned(offset);
      out.write(UNLIKELY);
    }
  }
  return out.since(0);
}

let hasAsked = false;

/** Makes an older Node read the hints of the modules that it compiles from now on. */
export function enableBranchHints(): void {
  if (hasAsked) return;
  hasAsked = true;
  const { v8 = "", electron, bun, deno } = globalThis.process?.versions ?? {};
  const [major, minor] = v8.split(".").map(Number);
  const isOlder = (major - V8_WITH_HINTS[0] || minor - V8_WITH_HINTS[1]) < 0;
  // Electron may have frozen V8's flags, and the other two only imitate Node.
  if (!isOlder || electron || bun || deno) return;
  builtin<typeof import("node:v8")>("node:v8")?.setFlagsFromString(
    "--experimental-wasm-branch-hinting",
  );
}
