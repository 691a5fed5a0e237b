// `parseSnapshot` in steps. The list of blocks, which is nearly all of a file, is parsed in pieces.

import type { Snapshot } from "../report/model.js";
import { parseSnapshot } from "../report/parse.js";
import { forEach, type Steps } from "../report/steps.js";
import { checkBlock, validateSnapshot } from "../report/validate.js";

const PIECE_BYTES = 1 << 18;
/** In the snapshot's object, and in its list of blocks. */
const LIST_DEPTH = 2;

enum Byte {
  Quote = 0x22,
  Comma = 0x2c,
  OpenList = 0x5b,
  Backslash = 0x5c,
  CloseList = 0x5d,
  OpenObject = 0x7b,
  CloseObject = 0x7d,
}

function decodeRange(bytes: Uint8Array, start: number, end?: number): string {
  return new TextDecoder("utf-8", { fatal: true }).decode(bytes.subarray(start, end));
}

/** The offsets of the brackets of the list of blocks, and of some commas between its items. */
function* findCuts(bytes: Uint8Array): Steps<number[]> {
  const cuts: number[] = [];
  let depth = 0;
  let key = 0;
  for (let at = 0, pause = PIECE_BYTES; at < bytes.length; at++) {
    const byte = bytes[at];
    if (byte === Byte.Quote) {
      key = at;
      for (at++; at < bytes.length && bytes[at] !== Byte.Quote; at++) {
        if (bytes[at] === Byte.Backslash) at++;
      }
    } else if (byte === Byte.OpenList || byte === Byte.OpenObject) {
      const isList = ++depth === LIST_DEPTH && byte === Byte.OpenList;
      if (isList && decodeRange(bytes, key, at).startsWith('"blocks"')) cuts.push(at);
    } else if (byte === Byte.CloseList || byte === Byte.CloseObject) {
      if (depth-- === LIST_DEPTH && cuts.length) return [...cuts, at];
    } else if (byte === Byte.Comma && depth === LIST_DEPTH && at > pause) {
      if (cuts.length) cuts.push(at);
      pause = at + PIECE_BYTES;
      yield;
    }
  }
  throw new SyntaxError("The list of blocks does not end.");
}

function* parseInPieces(bytes: Uint8Array): Steps<Snapshot> {
  const cuts = yield* findCuts(bytes);
  const rest = decodeRange(bytes, 0, cuts[0] + 1) + decodeRange(bytes, cuts[cuts.length - 1]);
  const snapshot = validateSnapshot(JSON.parse(rest));
  const { blocks, layouts } = snapshot;
  for (let index = 1; index < cuts.length; index++) {
    yield;
    const piece = JSON.parse(`[${decodeRange(bytes, cuts[index - 1] + 1, cuts[index])}]`);
    if (!piece.length) throw new SyntaxError("A block is missing.");
    for (const block of piece) blocks.push(block);
  }
  yield* forEach(blocks, (block) => checkBlock(block as never, blocks.length, layouts.length));
  return snapshot;
}

export function* parseInSteps(bytes: Uint8Array): Steps<Snapshot> {
  try {
    return yield* parseInPieces(bytes);
  } catch {
    // This reads other encodings than UTF-8, and says what is wrong with a file.
    return parseSnapshot(bytes);
  }
}
