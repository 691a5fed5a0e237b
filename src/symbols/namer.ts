// Names the wasm frames of a stack from the module that the user built: its name section, its
// exports and its DWARF.

import type { FrameNamer, WasmFrame } from "../core/sites.js";
import { type MovedCode, originalOffsetIn } from "../wasm/editor.js";
import { ExternalKind } from "../wasm/format.js";
import { ModuleInfo } from "../wasm/module.js";
import { calleesOf } from "../wasm/search.js";
import { demangleRust, isMangled } from "./demangle.js";
import { demangleAll, lookUpAddresses, type SourceFrame } from "./llvm.js";

/** The sources of keyheap's allocator shims, and of the standard libraries of C++ and Rust. */
const LIBRARY_SOURCE =
  /[/\\](guest[/\\](keyheap\.[ch]|operators\.h|emscripten\.c|rust[/\\]src)|include[/\\](.*[/\\])?c\+\+[/\\]|library[/\\](core|alloc|std)[/\\]src[/\\])/;

export function hasSymbols(module: ModuleInfo): boolean {
  return !!module.customSection(".debug_info") || module.functionNames().size > 0;
}

class ModuleSymbols {
  readonly #module: ModuleInfo;
  readonly #movedCode: MovedCode[];
  /** What each frame turns into, by its place. A frame that has not been looked up has `undefined`. */
  readonly #resolved = new Map<string, WasmFrame[] | undefined>();
  #pending: WasmFrame[] = [];

  constructor(module: ModuleInfo, movedCode: MovedCode[]) {
    this.#module = module;
    this.#movedCode = movedCode;
  }

  readonly name: FrameNamer = (frames) => {
    for (const frame of frames) {
      if (!this.#resolved.has(frame[1])) this.#pending.push(frame);
      this.#resolved.set(frame[1], this.#resolved.get(frame[1]));
    }
    return () => {
      if (this.#pending.length) this.#resolvePending();
      const own = frames.length > 1 && this.#isUnnamedMalloc(frames[0]) ? frames.slice(1) : frames;
      return own.flatMap(([, place]) => this.#resolved.get(place) ?? []);
    };
  };

  /** In a stripped guest, the function that asks the heap for a size that it was given is `malloc`. */
  #isUnnamedMalloc([name, place]: WasmFrame): boolean {
    const module = this.#module;
    const index = indexIn(place);
    if (name && !/^\$func\d+$/.test(name)) return false;
    if (!module.isDefined(index) || !module.arityOf(index, 1)) return false;
    const isOfHeap = (callee: number): boolean =>
      module.imports.some(
        (each) =>
          each.kind === ExternalKind.Function && each.index === callee && each.module === "keyheap",
      );
    return calleesOf(module, index).some(isOfHeap);
  }

  #resolvePending(): void {
    const module = this.#module;
    const pending = this.#pending.splice(0);
    const addresses = pending.map(([, place]) => {
      const offset = originalOffsetIn(this.#movedCode, Number(/:(0x\w+)$/.exec(place)?.[1]));
      return offset === undefined || !(offset > module.codeStart) ? 0 : offset - module.codeStart;
    });
    const fromDwarf = module.customSection(".debug_info")
      ? lookUpAddresses(module.bytes, addresses)
      : [];
    const frames = pending.map(([name, place], at): SourceFrame[] => {
      // This is a function that keyheap has added to the module.
      if (!addresses[at] && /:0x/.test(place)) return [];
      const known = fromDwarf[at] ?? [];
      const own =
        name.replace(/^\$func\d+$/, "") ||
        (module.exportOf(ExternalKind.Function, indexIn(place)) ?? "");
      if (!known.some((frame) => frame.place))
        return [{ name: own || (known.at(-1)?.name ?? ""), place }];
      return known
        .filter((frame) => !LIBRARY_SOURCE.test(frame.place ?? ""))
        .map((frame) => ({ name: frame.name || own, place: frame.place ?? place }));
    });

    // V8 puts the module's name before a function's, and leaves the rest as the linker wrote it.
    const split = (name: string): string[] =>
      /^(.*?\.|)(_[ZR].*|[^.]*::.*)$/.exec(name)?.slice(1) ?? ["", name];
    const names = frames.flat().map(({ name }) => demangleRust(split(name)[1]));
    const mangled = [...new Set(names.filter(isMangled))];
    const demangled = new Map(
      mangled.length ? demangleAll(mangled).map((name, at) => [mangled[at], name]) : [],
    );
    pending.forEach(([, key], at) => {
      const readable = frames[at].map(({ name, place = key }): WasmFrame => {
        const [prefix, bare] = split(name);
        const path = demangleRust(bare);
        return [prefix + (demangled.get(path) ?? path), place];
      });
      this.#resolved.set(key, readable);
    });
  }
}

function indexIn(place: string): number {
  return Number(/\[(\d+)\]/.exec(place)?.[1]);
}

/**
 * `movedCode` says where keyheap's edits have put the module's code. The namer keeps a copy of the
 * module's bytes, since the program may reuse or transfer its own.
 */
export function frameNamerFor({ bytes }: ModuleInfo, movedCode: MovedCode[]): FrameNamer {
  return new ModuleSymbols(new ModuleInfo(new Uint8Array(bytes)), movedCode).name;
}
