// The only place where a difference from a release is excused. An entry is either a wrong result
// that has been corrected, or a point on which the two releases conflict, so that no source can
// agree with both. Anything else that worked on a release must be mended, and never listed here.

import type { Difference } from "./judge.js";
import { SEVERAL_MEMBERS } from "./values.js";

export interface Correction {
  /** The release whose outcome the current source no longer has. */
  release: string;
  /** What that release did, and why the current source does not. */
  reason: string;
  /** This should be narrow, since it also excuses any fault that looks the same. */
  explains(difference: Difference): boolean;
}

const COPIES_A_MEMBER = /^void \(.*\.\w+ = plain\(.*\.\w+\)\)$/m;

/** c81a845 changed these on purpose and documented them, so its behaviour is kept. */
const CONFLICTS: Correction[] = [
  {
    release: "e3294af",
    reason:
      "A union took a value whose members disagree, and the last one won. c81a845 refuses it, and keeps the bytes of members that agree.",
    explains: ({ history, actual }) =>
      actual.kind !== "threw" && givesSeveralMembersOfUnion(history),
  },
  {
    release: "e3294af",
    reason:
      "Assigning through a base owner, or from a base view, zeroed the derived fields. c81a845 keeps them.",
    explains: ({ history, context, actual }) => {
      const recent = lastSteps(history, 3);
      const owner = /^void \((\w+)\.value = /m.exec(recent)?.[1];
      const isBaseOwner = new RegExp(`^${owner} = .*\\.(downcast|adopt|retain)\\(`, "m").test(
        history,
      );
      const isGivenView = /(= |, )\w+\.value\)$/m.test(recent);
      return (
        actual.kind === "returned" && context.includes("extends: ") && (isBaseOwner || isGivenView)
      );
    },
  },
  {
    release: "e3294af",
    reason:
      "A copy forgot stray bytes of text and a bool of 2. c81a845 writes them back as they were.",
    explains: ({ step, history, expected, actual }) =>
      (actual.text.includes("\\udc") &&
        markStrayBytes(actual.text) === markStrayBytes(expected.text)) ||
      (/chars\(.*union\(|union\(.*chars\(/.test(history) &&
        COPIES_A_MEMBER.test(lastSteps(history, 2))) ||
      (step.startsWith("bytesAt(") &&
        history.includes("bytes[index] = ") &&
        /(= |, )plain\(/.test(lastSteps(history, 3))),
  },
  {
    release: "e3294af",
    reason:
      "After a look-up of a type's twin on a shared heap, alloc gave owners of the twin. c81a845 gives the type that was asked for.",
    explains: ({ step, history, actual }) =>
      /owned\(\(\) => Second\d+\), \w+\.alloc\(First/.test(step) &&
      /\.(pool|view|get|has)\(Second/.test(history) &&
      actual.text === "TYPE_MISMATCH",
  },
  ...["e3294af", "c81a845"].map((release) => ({
    release,
    reason:
      "Reading a struct inside a dead view threw at once, except in c81a845's compiled code. Now it always throws when that struct is used.",
    explains: ({ step, expected, actual }: Difference) =>
      /^view\d+ = /.test(step) &&
      /^(USE_AFTER_FREE|HEAP_DISPOSED)/.test(expected.text) &&
      actual.text === "<defined>",
  })),
];

const WRONG_RESULTS: Correction[] = [
  {
    release: "e3294af",
    reason: "A view of a tracked address could still write to it after its owner had freed it.",
    explains: (difference) =>
      difference.actual.text === "USE_AFTER_FREE" && isViewOfDisposedAddress(difference),
  },
  {
    release: "e3294af",
    reason: "A type that was defined twice silently missed the keys and blocks of its twin.",
    explains: ({ step, context, expected, actual }) =>
      /\.keys\.(get|take|delete|entries)\(|\.pool\(/.test(step) &&
      (step.includes("enumeration(") || context.includes('struct("Reloaded')) &&
      /^(undefined|false|0|\[\])$/.test(expected.text) &&
      actual.text === "TYPE_MISMATCH",
  },
  {
    release: "e3294af",
    reason: "An array given as options was ignored, and any value of packed was taken for true.",
    explains: ({ step, actual }) =>
      /"Odd".*packed: |("Odd", \{ a: u8 \}, |entries\(u16, |dump\(|heap\.alloc\(u16\), )\[\]/.test(
        step,
      ) && actual.text === "INVALID_VALUE",
  },
  {
    release: "e3294af",
    reason:
      "When a guest had freed an owner's block, reset took the new block although it refused.",
    explains: ({ step, history }) => {
      const owner = /^\[(\w+)\.alive, /.exec(step)?.[1];
      return history.includes(`.free(${owner}.address)`) && history.includes(`${owner}.reset(`);
    },
  },
  {
    release: "e3294af",
    reason:
      "A shared heap in debug mode took a block of a type's twin, which it otherwise refused.",
    explains: ({ step, context, actual }) =>
      /Second\d.*First\d/.test(step) &&
      context.includes("debug: true") &&
      actual.text === "TYPE_MISMATCH",
  },
  {
    release: "e3294af",
    reason: "Resetting an owner to itself did nothing, but through a proxy it destroyed the block.",
    explains: ({ history }) =>
      [...history.matchAll(/^(\w+) = new Proxy\((\w+),/gm)].some(
        ([, proxy, owner]) =>
          history.includes(`${proxy}.reset(${owner})`) ||
          history.includes(`${owner}.reset(${proxy})`),
      ),
  },
  ...["e3294af", "c81a845"].map((release) => ({
    release,
    reason: "A worker could not read an array of strings that a received block owned.",
    explains: ({ context, expected, actual }: Difference) =>
      /owned\(\(\) => array\(chars/.test(context) &&
      context.includes(".receive(") &&
      expected.text === "TYPE_MISMATCH" &&
      actual.kind === "returned",
  })),
  {
    release: "c81a845",
    reason: "When it refused an array whose pointers lead to no type, it left the block allocated.",
    explains: ({ step, history, expected, actual }) =>
      /^(rows|unordered)\(/.test(step) &&
      /^owned\d+ = \w+\.allocArray\(\w+, \[\]\)$/m.test(history) &&
      /array\((owned|pointer)\(/.test(history) &&
      expected.text.includes("[0]") &&
      !actual.text.includes("[0]"),
  },
  {
    release: "c81a845",
    reason: "It refused to read a null pointer whose target is not a type yet, which e3294af read.",
    explains: ({ step, expected, actual }) =>
      step.includes(".value") &&
      /^The (target of|size of an element)/.test(expected.message ?? "") &&
      actual.kind !== "refused",
  },
  {
    release: "c81a845",
    reason: "It refused an owner behind a proxy, which e3294af took.",
    explains: ({ context, expected }) =>
      /new Proxy\((owned|shared)\d/.test(context) && expected.text.includes("INVALID_VALUE"),
  },
  {
    release: "c81a845",
    reason: "It refused a union with some members changed, which e3294af took.",
    explains: ({ history, expected, actual }) =>
      expected.text.startsWith("INVALID_VALUE") &&
      actual.kind === "returned" &&
      givesSeveralMembersOfUnion(history),
  },
  {
    release: "c81a845",
    reason: "It took a child that a guest had moved to another element for freed, unlike e3294af.",
    explains: ({ step, history, expected, actual }) =>
      history.includes(`${/list\d+/.exec(step)?.[0]}.address, 3)`) &&
      /^(USE_AFTER_FREE|DOUBLE_FREE)/.test(expected.text) &&
      !/^(USE_AFTER_FREE|DOUBLE_FREE)/.test(actual.text),
  },
  {
    release: "c81a845",
    reason: "It refused a string pointer into a block of another type, which e3294af read.",
    explains: ({ step, expected, actual }) =>
      step.includes("scope.alloc(pointer(() => chars()), ") &&
      expected.text === "TYPE_MISMATCH" &&
      (actual.kind === "returned" || actual.text === "OUT_OF_BOUNDS"),
  },
  {
    release: "c81a845",
    reason: "Owners of different blocks were deeply equal, unlike on e3294af.",
    explains: ({ step, actual }) => step.includes("isDeepStrictEqual") && actual.text === "false",
  },
  {
    release: "c81a845",
    reason:
      "It took a tracked size for the address's extent, so neighbours' views shared its life.",
    explains: (difference) =>
      difference.history.includes("size: 4096") &&
      difference.step.startsWith("++cell") &&
      (difference.actual.text === "USE_AFTER_FREE") === isViewOfDisposedAddress(difference),
  },
  {
    release: "c81a845",
    reason: "It refused a record beside its tagged or aligned form, as two types with one name.",
    explains: ({ history, expected, actual }) =>
      expected.text.startsWith("TYPE_MISMATCH") &&
      /= (tagged|aligned)\(/.test(history) &&
      !actual.text.startsWith("TYPE_MISMATCH"),
  },
  {
    release: "c81a845",
    reason: "A pointer or a slice refused an owner from allocInGuest.",
    explains: ({ step, expected }) =>
      /[(,].*allocInGuest\(/.test(step) && expected.text.startsWith("TYPE_MISMATCH"),
  },
  {
    release: "c81a845",
    reason: "During heap.dispose(), a destructor could not call its block's function pointer.",
    explains: ({ step, history, expected }) =>
      /^rows\(\w+\.dispose/.test(step) &&
      history.includes('"]?.()') &&
      expected.text.includes("USE_AFTER_FREE"),
  },
  {
    release: "c81a845",
    reason: "A text of more than 4 GiB got a small block, because its size wrapped around.",
    explains: ({ step, actual }) => step.includes(`${2 ** 30 + 2}`) && actual.kind === "refused",
  },
  {
    release: "c81a845",
    reason: "The view from a pool's each outlived the call, in debug mode and for adopted blocks.",
    explains: ({ step, actual }) =>
      step.includes(".each((view) => (last = view))") && actual.text === "USE_AFTER_FREE",
  },
];

export const CORRECTIONS = [...CONFLICTS, ...WRONG_RESULTS];

function lastSteps(history: string, count: number): string {
  return history.split("\n").slice(-count).join("\n");
}

function markStrayBytes(text: string): string {
  return text.replace(/(\\udc[89a-f][0-9a-f]|\ufffd)+/g, "\ufffd");
}

/** Whether one of the last steps names several members of a union, or writes back a copy of one. */
function givesSeveralMembersOfUnion(history: string): boolean {
  const recent = lastSteps(history, 2);
  const writesCopy =
    /(= |, )(\{ \.\.\.|Object\.assign\(|structuredClone\()plain\(|(= |, )JSON\.parse\(/.test(
      recent,
    );
  return recent.includes(SEVERAL_MEMBERS) || (writesCopy && history.includes("union("));
}

function isViewOfDisposedAddress({ step, history }: Difference): boolean {
  const view = /^\+\+(cell\d+)/.exec(step)?.[1];
  const address = new RegExp(`^${view} = \\w+\\.view\\(i32, (\\w+)\\)`, "m").exec(history)?.[1];
  const owner = new RegExp(`^(\\w+) = \\w+\\.track\\(${address},`, "m").exec(history)?.[1];
  return history.includes(`\n${owner}.dispose()`);
}
