/**
 * A type's C layout as plain data. Snapshots store it, and workers compare it to match their types.
 */
export interface Layout {
  kind: LayoutKind;
  /** The type's name. For a scalar it is the only thing that says which scalar it is. */
  name: string;
  size: number;
  align: number;
  /** Set if the type is, or contains, an `owned` field. */
  owns?: true;
  /** The fields of a struct or a union. Inherited fields come first. */
  fields?: FieldLayout[];
  /** An array's element, or the integer under an enumeration. */
  element?: Layout;
  /** The length of an array or a `chars`. It is absent if each block has a length of its own. */
  length?: number;
  /** The values of an enumeration or a set of flags. For 64-bit flags they are decimal strings. */
  members?: Record<string, number>;
  /** A flexible member is an array with no `length`. This names the field that holds its length. */
  countedBy?: string;
  /** Set for an enumeration whose members are bits. */
  isFlags?: true;
  /** Set for a scalar that is a bit-field. It starts `shift` bits into its first byte. */
  bits?: { type: Layout; shift: number; width: number };
  /** Set for a scalar that is text. */
  encoding?: string;
  /** Set for a scalar that is an index in the guest's table. */
  isFunction?: true;
  /**
   * Set for a tagged record. `field` is the tag, and `cases` gives the names of the active members
   * for each of its values. `members` lists the record's own fields that lie in a union. `unions`
   * lists the fields that are unions themselves, and whose members the tag also chooses among.
   */
  tag?: { field: string; cases: Record<string, string[]>; members: string[]; unions: string[] };
}

export interface FieldLayout {
  name: string;
  offset: number;
  type: Layout;
}

export type LayoutKind =
  | "scalar"
  | "enumeration"
  | "chars"
  | "pointer"
  | "owned"
  | "array"
  | "struct"
  | "union"
  | "foreign";
