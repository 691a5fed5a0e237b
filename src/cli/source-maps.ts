// `--source-maps`: gives a page's snapshot the sites, stacks and library names that it would have had
// if the page's scripts had named their maps.

import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { originOf, parseSourceMap, type Segment } from "../library/source-maps.js";
import { isForeign, packageOf, parsePlace } from "../library/stacks.js";
import type { Row, Snapshot } from "../report/model.js";
import { CommandError } from "./error.js";

/** How many of the last parts of two paths are the same. */
function commonEnd(first: string[], second: string[]): number {
  const count = first.findIndex((_, index) => first.at(-1 - index) !== second.at(-1 - index));
  return count < 0 ? first.length : count;
}

/** The `.map` files in a folder, at any depth. */
class MapFolder {
  readonly #folder: string;
  readonly #paths: string[][];
  /** By the URL of each script that has been asked for. */
  readonly #maps = new Map<string, Segment[][] | undefined>();

  constructor(folder: string) {
    this.#folder = folder;
    try {
      const names = readdirSync(folder, { recursive: true, encoding: "utf8" });
      this.#paths = names
        .filter((name) => name.endsWith(".map"))
        .map((name) => name.split(/[/\\]/));
    } catch (error) {
      throw new CommandError(`--source-maps needs a folder: ${(error as Error).message}`);
    }
  }

  /** Where a frame came from, or the frame as it is if its script has no map here. */
  resolve(frame: string): string {
    const place = parsePlace(frame);
    if (!place || !URL.canParse(place.file)) return frame;
    if (!this.#maps.has(place.file)) this.#maps.set(place.file, this.#read(new URL(place.file)));
    const { file, line, column } = originOf(place, this.#maps.get(place.file) ?? []);
    return `${file}:${line}:${column}`;
  }

  /** A wrong folder must not pass for a build whose sites cannot be improved. */
  checkUsed(): void {
    const [script] = this.#maps.keys();
    if (!script || [...this.#maps.values()].some(Boolean)) return;
    throw new CommandError(
      `${this.#folder} has no source map for any script of the snapshot, such as ${script}. It must be from the same build.`,
    );
  }

  #read(script: URL): Segment[][] | undefined {
    const wanted = `${script.pathname}.map`.split("/");
    // The folder may be served under any prefix, so the file whose path ends most alike is taken.
    const [best, next] = this.#paths
      .map((path) => {
        const forms = [path, path.map(encodeURI)];
        return {
          path: join(this.#folder, ...path),
          score: Math.max(...forms.map((form) => commonEnd(form, wanted))),
        };
      })
      .filter(({ score }) => score)
      .sort((first, second) => second.score - first.score);
    if (!best) return undefined;
    if (best.score === next?.score) {
      throw new CommandError(
        `Both ${best.path} and ${next.path} could be the map of ${script}. Name a folder that has one build.`,
      );
    }
    try {
      return parseSourceMap(readFileSync(best.path, "utf8"), script);
    } catch (error) {
      throw new CommandError(`${best.path} is not a source map: ${(error as Error).message}`);
    }
  }
}

type SiteAndStack = Pick<Row, "site" | "stack">;

/** In a bundle, a library's frames looked like the program's. They are now told apart and dropped. */
function resolveCalls(site: string, stack: string[], maps: MapFolder): SiteAndStack {
  const frames = stack.map((frame) => maps.resolve(frame));
  if (frames.every((frame, index) => frame === stack[index])) return {};
  const own = frames.filter((frame) => !isForeign(frame));
  // A frame of wasm has a function's name before its place, and is never the site.
  const innermost = own.find((frame) => !frame.endsWith(")") && parsePlace(frame));
  return { site: innermost ?? maps.resolve(site), stack: own.length > 1 ? own : undefined };
}

/** If several packages had one name in the bundle, the block's stack says which is its own. */
function resolveGuest(loaders: string[], stack: string[], maps: MapFolder): string | undefined {
  const packagesOf = (frames: string[]) => frames.map((frame) => packageOf(maps.resolve(frame)));
  const packages = new Set(packagesOf(loaders));
  if (packages.size < 2) return [...packages][0];
  return packagesOf(stack).find((name) => name && packages.has(name));
}

export function applySourceMaps(snapshot: Snapshot, folder: string): void {
  const maps = new MapFolder(folder);
  const loaders = new Map(Object.entries(snapshot.loaders ?? {}));
  const resolved = new Map<string, Partial<Row>>();
  for (const block of snapshot.blocks) {
    const { guest = "", site, stack = site === undefined ? [] : [site] } = block;
    const key = [guest, site, ...stack].join("\n");
    if (!resolved.has(key)) {
      const name = resolveGuest(loaders.get(guest) ?? [], stack, maps);
      const calls = site === undefined ? {} : resolveCalls(site, stack, maps);
      resolved.set(key, { ...calls, ...(name && { guest: name }) });
    }
    Object.assign(block, resolved.get(key));
  }
  maps.checkUsed();
}
