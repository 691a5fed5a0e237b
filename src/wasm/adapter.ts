import { sized } from "./encode.js";
import {
  ExternalKind,
  type OwnBytes,
  PREAMBLE,
  Section,
  TypeForm,
  type ValueType,
} from "./format.js";

/**
 * A module that exports the one function that it imports. That is the only way to turn a JavaScript
 * function into one that a table accepts. The import's two names and the export's are all empty.
 */
export function adapterModule(parameters: ValueType[], results: ValueType[]): OwnBytes {
  const section = (id: Section, ...entry: number[]): number[] => [id, ...sized([1, ...entry])];
  return Uint8Array.of(
    ...PREAMBLE,
    ...section(Section.Type, TypeForm.Function, ...sized(parameters), ...sized(results)),
    ...section(Section.Import, 0, 0, ExternalKind.Function, 0),
    ...section(Section.Export, 0, ExternalKind.Function, 0),
  );
}
