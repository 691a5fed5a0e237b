/** A type's C layout as plain data. It is what snapshots store and what workers compare. */
export interface Layout {
  kind: Kind;
  /** For a scalar this says which one it is. */
  name: string;
  size: number;
  align: number;
  /** Set if the type is, or contains, an `owned` field. */
  owns?: true;
  /** Of a struct or union, inherited ones first. */
  fields?: FieldLayout[];
  /** An array's element, or the integer under an enumeration. */
  element?: Layout;
  /** Of an array or `chars`. Absent if each block has a length of its own. */
  length?: number;
  members?: Record<string, number>;
}

export interface FieldLayout {
  name: string;
  offset: number;
  type: Layout;
}

export type Kind =
  | "scalar"
  | "enumeration"
  | "chars"
  | "pointer"
  | "owned"
  | "array"
  | "struct"
  | "union"
  | "foreign";
