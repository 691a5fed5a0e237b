import type { Row } from "./model.js";

/** `f32[10]` and `f32[12]` are both `f32[]`. As in C, the first length is the outer one. */
export function familyOf(type: string): string {
  if (!type.endsWith("]")) return type;
  let open = type.length;
  let close = open;
  while (type[open - 1] === "]") {
    const bracket = type.lastIndexOf("[", open - 1);
    if (bracket < 0 || !/^\d+$/.test(type.slice(bracket + 1, open - 1))) break;
    close = open;
    open = bracket;
  }
  return open === close ? type : `${type.slice(0, open)}[]${type.slice(close)}`;
}

export interface Origin {
  /** Arrays whose lengths differ are listed together, as `f32[]`. */
  type: string;
  site?: string;
}

/** One value for each type and site. */
export class Groups<Group extends Origin> {
  readonly all: Group[] = [];
  readonly #byFamily = new Map<string, Map<string | undefined, Group>>();
  readonly #create: (origin: Origin) => Group;
  // Neighbours in address order share a slab, and so mostly a group.
  #lastRow: Origin | undefined;
  #lastGroup: Group | undefined;

  constructor(create: (origin: Origin) => Group) {
    this.#create = create;
  }

  of(row: Pick<Row, "type" | "site">): Group {
    const { type, site } = row;
    if (this.#lastRow?.type === type && this.#lastRow.site === site) {
      return this.#lastGroup as Group;
    }
    const family = familyOf(type);
    let bySite = this.#byFamily.get(family);
    if (!bySite) {
      bySite = new Map();
      this.#byFamily.set(family, bySite);
    }
    let group = bySite.get(site);
    if (!group) {
      group = this.#create(site === undefined ? { type } : { type, site });
      bySite.set(site, group);
      this.all.push(group);
    } else if (group.type !== type) group.type = family;
    this.#lastRow = row;
    this.#lastGroup = group;
    return group;
  }
}

export function compareText(first = "", second = ""): number {
  return first < second ? -1 : +(first > second);
}

/** Breaks ties, so that a report does not depend on where blocks happen to lie. */
export function compareOrigins(first: Origin, second: Origin): number {
  return compareText(first.type, second.type) || compareText(first.site, second.site);
}
