/** A type's C layout as plain data. It is what snapshots store and what workers compare. */
export type Layout = { name: string; size: number; align: number } & (
  | { kind: "scalar" | "chars" | "cstring" }
  | { kind: "enumeration"; base: Layout; members: Record<string, number> }
  | { kind: "array"; element: Layout; length: number }
  | { kind: "pointer" | "owned"; target: string }
  | { kind: "struct" | "union"; fields: FieldLayout[] }
);

export interface FieldLayout {
  name: string;
  offset: number;
  type: Layout;
}
