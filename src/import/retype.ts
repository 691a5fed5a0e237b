// `--as NAME=KIND`: what the user knows of a type and C cannot say. No kind changes a layout.

import { encodingOf } from "../encodings/text.js";
import { HeapError } from "../types/error.js";
import { callKindNamed, namesOfParameter, type SignaturePosition } from "./call-rules.js";
import { ImportError } from "./error.js";
import {
  type CField,
  type CFunctionType,
  type CType,
  type Declaration,
  declarationOf,
  encodingIn,
  functionIn,
  RESULT,
  resolveTypedefs,
  typeAt,
} from "./model.js";
import { matcherOf, namesOf } from "./patterns.js";

type Subject = Declaration | CField;

interface RetypeKind {
  /** What it can be said of, for a message. */
  suits: string;
  /** Returns whether it suited. */
  apply(subject: Subject): boolean;
}

function ofEnum(property: "isFlags" | "isOpen"): RetypeKind {
  return {
    suits: "an enum",
    apply(subject) {
      if (!("kind" in subject)) return false;
      const found = declarationOf({ kind: "declared", declaration: subject });
      if (found?.kind !== "enum") return false;
      found[property] = true;
      return true;
    },
  };
}

/** `change` gives the new type of a field or a typedef, or nothing if the old one does not suit. */
function ofType(suits: string, change: (type: CType) => CType | undefined): RetypeKind {
  return {
    suits,
    apply(subject) {
      const isTyped =
        "kind" in subject
          ? subject.kind === "alias" || subject.kind === "function"
          : subject.width === undefined;
      const type = isTyped && "type" in subject && change(subject.type);
      // In place for a function, which other rules may refer to.
      if (type && "kind" in subject && subject.kind === "function")
        Object.assign(subject.type, type);
      else if (type) subject.type = type;
      return !!type;
    },
  };
}

function asAddress(written: CType): CType | undefined {
  const type = resolveTypedefs(written);
  if (type.kind === "pointer") return { ...type, target: { kind: "void" } };
  if (type.kind !== "array") return undefined;
  const element = asAddress(type.element);
  return element && { ...type, element };
}

/** Changes the integers in a type, and those that a function's pointers lead to, into text or bytes. */
function asUnits(written: CType, unit: number, encoding?: string): CType | undefined {
  const type = resolveTypedefs(written);
  if (type.kind === "scalar") {
    if (type.size !== unit || !/^[iu]/.test(type.name)) return undefined;
    return encoding ? { ...type, encoding } : { kind: "scalar", name: "u8", size: 1 };
  }
  if (type.kind === "function") {
    const parts = [type.result, ...type.parameters];
    const [result, ...parameters] = parts.map(
      (part) => (resolveTypedefs(part).kind === "pointer" && asUnits(part, unit, encoding)) || part,
    );
    const isChanged = [result, ...parameters].some((part, index) => part !== parts[index]);
    return isChanged ? { ...type, result, parameters } : undefined;
  }
  if (type.kind !== "array" && type.kind !== "pointer") return undefined;
  const part = asUnits(type.kind === "array" ? type.element : type.target, unit, encoding);
  return part && (type.kind === "array" ? { ...type, element: part } : { ...type, target: part });
}

const KINDS: Record<string, RetypeKind> = {
  flags: ofEnum("isFlags"),
  open: ofEnum("isOpen"),
  address: ofType("a pointer", asAddress),
  bytes: ofType("made of characters of one byte", (type) => asUnits(type, 1)),
  unterminated: {
    suits: "a field that is an array of characters",
    apply(subject) {
      if ("kind" in subject) return false;
      const type = resolveTypedefs(subject.type);
      subject.isUnterminated = type.kind === "array" && !!type.length && !!encodingIn(type.element);
      return subject.isUnterminated;
    },
  },
  omit: {
    suits: "a function",
    apply(subject) {
      if (!("kind" in subject) || subject.kind !== "function") return false;
      subject.isOmitted = true;
      return true;
    },
  },
};

function kindNamed(word: string, rule: string): RetypeKind {
  if (Object.hasOwn(KINDS, word)) return KINDS[word];
  try {
    const { name, unit } = encodingOf(word);
    return ofType(`made of integers of ${8 * unit} bits`, (type) => asUnits(type, unit, name));
  } catch (error) {
    if (!(error instanceof HeapError)) throw error;
    const kinds = [...Object.keys(KINDS), "owned:FUNCTION", "taken", "out", "length:PARAMETER"];
    throw new ImportError(
      `--as ${rule}: After the = comes one of ${kinds.join(", ")}, or an encoding.`,
    );
  }
}

/** Each field under `type`, by the path that C reaches it by. */
function fieldsIn(record: Declaration | undefined, path: string): [path: string, field: CField][] {
  if (!record || !("fields" in record)) return [];
  return record.fields.flatMap((field): [string, CField][] => {
    const inner = declarationOf(field.type);
    if (!field.name) return fieldsIn(inner, path);
    const own = `${path}.${field.name}`;
    const isInline = inner && "isInline" in inner && inner.isInline;
    return [[own, field], ...(isInline ? fieldsIn(inner, own) : [])];
  });
}

/** Each parameter of a function or a callback by each of its names, with those of its callbacks. */
function slotsIn(
  type: CFunctionType,
  path: string,
  isCallback: boolean,
): [path: string, slot: SignaturePosition][] {
  return type.parameters.flatMap((parameter, index) => {
    const callback = isCallback ? undefined : functionIn(parameter);
    const slot = { function: type, index, isCallback };
    return namesOfParameter(type, index).flatMap((name): [string, SignaturePosition][] => [
      [`${path}.${name}`, slot],
      ...(callback ? slotsIn(callback, `${path}.${name}`, true) : []),
    ]);
  });
}

/** The parameters and results that a pattern names. A function's own name stands for its result. */
function findSlots(declarations: Declaration[], pattern: string): SignaturePosition[] {
  const matcher = matcherOf(pattern.replace(/\.return$/, ""));
  const isResult = !pattern.includes(".") || pattern.endsWith(".return");
  const slots = declarations.flatMap((declaration): [string, SignaturePosition][] => {
    if (declaration.kind === "function") {
      const { name, type } = declaration;
      const result = { function: type, index: RESULT, isCallback: false };
      return isResult ? [[name, result]] : slotsIn(type, name, false);
    }
    if (isResult) return [];
    const holders = namesOf(declaration).flatMap((name): [string, { type: CType }][] =>
      declaration.kind === "alias" ? [[name, declaration]] : fieldsIn(declaration, name),
    );
    return holders.flatMap(([path, { type }]) => {
      const callback = functionIn(type);
      return callback ? slotsIn(callback, path, true) : [];
    });
  });
  return [...new Set(slots.filter(([path]) => matcher.test(path)).map(([, slot]) => slot))];
}

/** The types and fields that a pattern names. */
function findSubjects(declarations: Declaration[], pattern: string): Subject[] {
  const matcher = matcherOf(pattern);
  const subjects = declarations.flatMap((declaration) =>
    namesOf(declaration).flatMap((name): [string, Subject][] =>
      pattern.includes(".") ? fieldsIn(declaration, name) : [[name, declaration]],
    ),
  );
  return subjects.filter(([name]) => matcher.test(name)).map(([, subject]) => subject);
}

/** Lets a kind that changes a field's type change that of a parameter or a result. */
function applyToSlot(kind: RetypeKind, { function: owner, index }: SignaturePosition): boolean {
  const field: CField = { type: typeAt(owner, index), comment: [], position: 0 };
  if (resolveTypedefs(field.type).kind !== "pointer" || !kind.apply(field)) return false;
  if (index === RESULT) owner.result = field.type;
  else owner.parameters[index] = field.type;
  return true;
}

/** A pattern stands for those that it suits. Returns whether any did, or nothing if it names none. */
function applyToAll(outcomes: boolean[]): boolean | undefined {
  return outcomes.length ? outcomes.includes(true) : undefined;
}

export function retype(declarations: Declaration[], rule: string, withFunctions: boolean): void {
  const [, pattern, word] = /^(.+?)\s*=\s*(.+)$/.exec(rule) ?? [];
  if (!word) {
    throw new ImportError(
      `--as ${rule}: Write NAME=KIND, as in Chunk.id=unterminated, or @FILE for a file of rules.`,
    );
  }
  if (!withFunctions && /^(owned\b|(taken|out|omit)$)/.test(word))
    throw new ImportError(`--as ${rule}: That kind needs --functions.`);
  const callKind = callKindNamed(word, declarations, rule);
  const kind = callKind ? undefined : kindNamed(word, rule);
  // A rule that was written before there were parameters to name must not come to match some.
  const slots = callKind || withFunctions ? findSlots(declarations, pattern) : [];
  const suited = applyToAll(
    kind
      ? [
          ...findSubjects(declarations, pattern).map((subject) => kind.apply(subject)),
          ...slots.map((slot) => applyToSlot(kind, slot)),
        ]
      : slots.map((slot) => !!callKind?.apply(slot)),
  );
  if (suited) return;
  const named = callKind
    ? "function or parameter"
    : withFunctions
      ? "type, field, function or parameter"
      : "type or field";
  const fault =
    suited === false ? `That is not ${(callKind ?? kind)?.suits}` : `There is no such ${named}`;
  throw new ImportError(
    `--as ${rule}: ${fault}.${suited === undefined ? parameterHintFor(declarations, pattern) : ""}`,
  );
}

/** Lists the parameters that there are, where a pattern is right up to its last dot. */
function parameterHintFor(declarations: Declaration[], pattern: string): string {
  const [, owner] = /^([^*]+)\.[^.]*$/.exec(pattern) ?? [];
  const [slot] = owner ? findSlots(declarations, `${owner}.1`) : [];
  const names = slot?.function.parameters.map((_, at) => namesOfParameter(slot.function, at)[0]);
  return names ? ` ${owner} has the parameters ${names.join(", ")}.` : "";
}
