// Clang's record layouts, as `-fdump-record-layouts` prints them:
//
//          0 | struct Event
//      0:0-2 |   unsigned int mode
//          4 |   union Event::(anonymous at event.h:8:2)
//          4 |     int key
//            | [sizeof=8, align=4]
//
// `-fdump-record-layouts-complete` would save asking for each, but it lays a record out at its
// closing brace, before a trailing `__attribute__((packed))` is read, and keeps that wrong layout.

export interface LayoutRow {
  text: string;
  /** In bits, from the start of the outermost record. */
  position: number;
  members: LayoutRow[];
}

export interface RecordLayout extends LayoutRow {
  size: number;
  align: number;
}

export class Layouts {
  readonly #byName = new Map<string, RecordLayout>();
  readonly #byShape = new Map<string, RecordLayout>();

  constructor(dump: string) {
    let path: LayoutRow[] = [];
    for (const line of dump.split(/\r?\n/)) {
      const row = /^ *(\d+)(?::(\d*)-\d*)? \| ( *)(.*?) *$/.exec(line);
      const end = /^ *\| \[sizeof=(\d+),.*?\balign=(\d+)/.exec(line);
      if (row) {
        const [, bytes, bit, indent, text] = row;
        const member = { text, position: 8 * Number(bytes) + Number(bit || 0), members: [] };
        path = [...path.slice(0, indent.length / 2), member];
        path.at(-2)?.members.push(member);
      } else if (end) {
        const layout = { ...path[0], size: Number(end[1]), align: Number(end[2]) };
        this.#byName.set(layout.text, layout);
        this.#byShape.set(layoutKeyOf(layout), layout);
      }
    }
  }

  /** The record that is the only member of `struct wrapper`. */
  wrappedBy(wrapper: string): RecordLayout | undefined {
    const layout = this.#byName.get(`struct ${wrapper}`);
    return layout?.members[0] && { ...layout.members[0], size: layout.size, align: layout.align };
  }

  /** The own layout of an anonymous member, which C has no way to name. */
  of(member: LayoutRow): RecordLayout | undefined {
    return this.#byShape.get(layoutKeyOf(member));
  }
}

/** Records that one macro makes have one location, so their members tell them apart. */
function layoutKeyOf({ text, position: start, members }: LayoutRow): string {
  const [location] = /:\d+:\d+\)/.exec(text) ?? [];
  return `${location} ${members.map((row) => `${row.position - start} ${row.text}`)}`;
}
