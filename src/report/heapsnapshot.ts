// V8's heap snapshot format: flat lists of numbers, whose columns `meta` names. A node's edges
// follow those of the node before it, and an edge names its target by its offset in `nodes`.

import { fromHexadecimal, type LeafField, layoutOfBlock, leavesOf, readAddress } from "./fields.js";
import { familyOf } from "./groups.js";
import { HOLDER_NAMES } from "./holders.js";
import type { Snapshot, SnapshotBlock } from "./model.js";
import { findOwnership } from "./ownership.js";
import { finish, forEach, STEP, type Steps } from "./steps.js";
import { formatAddress, formatKey } from "./text.js";
import { checkSnapshot } from "./validate.js";

const NODE_FIELDS = ["type", "name", "id", "self_size", "edge_count", "detachedness"];
const NODE_TYPES = [
  "hidden",
  "array",
  "string",
  "object",
  "code",
  "closure",
  "regexp",
  "number",
  "native",
  "synthetic",
  "concatenated string",
  "sliced string",
  "symbol",
  "bigint",
  "object shape",
] as const;
const EDGE_TYPES = [
  "context",
  "element",
  "property",
  "internal",
  "hidden",
  "shortcut",
  "weak",
] as const;
/** Ids below this are for the root, the heap and its holders. */
const FIRST_BLOCK_ID = 33;
const LARGEST_ID = 0x7fff_ffff;
const ITEMS_IN_STEP = 8 * STEP;

class Graph {
  readonly nodes: number[] = [];
  readonly edges: number[] = [];
  readonly strings = new Map<string, number>([["", 0]]);
  #edgeCountAt = 0;

  addNode(type: (typeof NODE_TYPES)[number], name: string, id: number, size = 0): void {
    this.#edgeCountAt = this.nodes.length + NODE_FIELDS.indexOf("edge_count");
    this.nodes.push(NODE_TYPES.indexOf(type), this.#intern(name), id, size, 0, 0);
  }

  /** From the node that was added last. */
  addEdge(name: string | number, target: number): void {
    const isNamed = typeof name === "string";
    const type = EDGE_TYPES.indexOf(isNamed ? "property" : "element");
    this.edges.push(type, isNamed ? this.#intern(name) : name, target * NODE_FIELDS.length);
    this.nodes[this.#edgeCountAt]++;
  }

  #intern(text: string): number {
    if (!this.strings.has(text)) this.strings.set(text, this.strings.size);
    return this.strings.get(text) as number;
  }
}

/**
 * The text of a `.heapsnapshot` file, for the Memory panel of Chrome DevTools. Each block is an
 * object, each `owned` field an edge, and a root hangs from a node that says what holds it.
 */
export function toHeapSnapshot(snapshot: Snapshot): string {
  const parts: string[] = [];
  checkSnapshot(snapshot, "The argument of toHeapSnapshot");
  finish(writeHeapSnapshot(snapshot, (text) => parts.push(text)));
  return parts.join("");
}

export function* writeHeapSnapshot(snapshot: Snapshot, write: (text: string) => void): Steps<void> {
  const { blocks } = snapshot;
  const { rootOf, holderOf } = yield* findOwnership(blocks);
  const holders = Object.entries(HOLDER_NAMES);
  const firstHolder = 2;
  const firstBlock = firstHolder + holders.length;
  const firstSite = firstBlock + blocks.length;
  const graph = new Graph();

  graph.addNode("synthetic", "", 1);
  graph.addEdge(1, 1);
  // DevTools measures distances only from children of the root that are not synthetic.
  graph.addNode("native", "keyheap", 3);
  for (const [index, [holder]] of holders.entries()) graph.addEdge(holder, firstHolder + index);
  for (const [position, [holder, name]] of holders.entries()) {
    graph.addNode("synthetic", `(held by ${name})`, 5 + 2 * position);
    yield* forEach(blocks, ({ address, key }, index) => {
      if (rootOf[index] !== index || holderOf(index) !== holder) return;
      graph.addEdge(`${formatAddress(address)} ${formatKey(key)}`.trim(), firstBlock + index);
    });
  }

  const sites = new Map<string, number>();
  const idOf = makeIds();
  const fieldNames = makeFieldNames(snapshot);
  yield* forEach(blocks, (block) => {
    const { owns, site } = block;
    graph.addNode("object", familyOf(block.type), idOf(block), block.size);
    if (owns) {
      const names = fieldNames(block);
      for (const [position, child] of owns.entries()) {
        graph.addEdge(names.get(blocks[child].address)?.shift() ?? position, firstBlock + child);
      }
    }
    if (site === undefined) return;
    if (!sites.has(site)) sites.set(site, firstSite + sites.size);
    graph.addEdge("(site)", sites.get(site) as number);
  });
  for (const [site, index] of sites) graph.addNode("string", site, 2 * (index - firstSite + 1));
  yield* serialise(graph, write);
}

/**
 * DevTools compares two files by id, so a block must have the same one in each: it comes from the
 * stamp. Ids of blocks are odd, and the even ones go to sites and to stamps that repeat.
 */
function makeIds(): (block: SnapshotBlock) => number {
  const used = new Set<number>();
  let spare = LARGEST_ID + 1;
  return ({ stamp }) => {
    const id = FIRST_BLOCK_ID + 2 * stamp;
    if (id <= LARGEST_ID && used.size < used.add(id).size) return id;
    spare -= 2;
    return spare;
  };
}

/** A block's `owned` fields by the address that they hold, as far as its kept bytes reach. */
function makeFieldNames(snapshot: Snapshot): (block: SnapshotBlock) => Map<number, string[]> {
  const known = new Map<string, LeafField[]>();
  return (block) => {
    const names = new Map<number, string[]>();
    const layout = layoutOfBlock(snapshot, block);
    if (!layout || !block.bytes) return names;
    const bytes = fromHexadecimal(block.bytes);
    const shape = `${block.layout} ${block.length} ${bytes.length}`;
    const leaves =
      known.get(shape) ??
      leavesOf(layout, bytes.length).filter(({ type }) => type.kind === "owned");
    known.set(shape, leaves);
    for (const leaf of leaves) {
      const address = readAddress(leaf, bytes);
      if (address && leaf.path) names.set(address, [...(names.get(address) ?? []), leaf.path]);
    }
    return names;
  };
}

/** Parsers stream the file: they need the parts in V8's order, and memlab its line breaks too. */
function* serialise({ nodes, edges, strings }: Graph, write: (text: string) => void): Steps<void> {
  const header = {
    meta: {
      node_fields: NODE_FIELDS,
      node_types: [NODE_TYPES, "string", "number", "number", "number", "number"],
      edge_fields: ["type", "name_or_index", "to_node"],
      edge_types: [EDGE_TYPES, "string_or_number", "node"],
      trace_function_info_fields: [],
      trace_node_fields: [],
      sample_fields: [],
      location_fields: ["object_index", "script_id", "line", "column"],
    },
    node_count: nodes.length / NODE_FIELDS.length,
    edge_count: edges.length / 3,
    trace_function_count: 0,
  };
  const lists = {
    nodes,
    edges,
    trace_function_infos: [],
    trace_tree: [],
    samples: [],
    locations: [],
    strings: [...strings.keys()],
  };
  write(`{"snapshot":${JSON.stringify(header)}`);
  for (const [name, list] of Object.entries(lists)) {
    write(`,\n"${name}":[`);
    for (let start = 0; start < list.length; start += ITEMS_IN_STEP) {
      const some = JSON.stringify(list.slice(start, start + ITEMS_IN_STEP)).slice(1, -1);
      write(start ? `,${some}` : some);
      yield;
    }
    write("]");
  }
  write("}\n");
}
