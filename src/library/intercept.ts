// Stands between every loader and the engine, for as long as anybody listens. Whatever the engine
// would refuse goes to it unchanged, so that the error is its own.

import type { EntryPoint } from "../core/sites.js";
import { fail } from "../types/error.js";
import { OWN_MODULE } from "../wasm/format.js";
import { moduleNameIn } from "../wasm/names.js";
import { Reader } from "../wasm/reader.js";
import { UNKNOWN } from "./allocators.js";
import { frozenExports, noteFunctionParameters, unwrap } from "./funcrefs.js";
import { GlobalPatches } from "./globals.js";
import { type ExportOrImport, type Needs, type Preparation, prepareLibrary } from "./prepare.js";
import { type Probes, probesOf } from "./probes.js";
import { sourcesOf } from "./source-maps.js";
import { loadersOf, type StackFrame } from "./stacks.js";

type WasmModule = WebAssembly.Module;
type Instance = WebAssembly.Instance;
type Instantiator<Result> = (source: unknown, ...rest: unknown[]) => Result;

export interface Caught extends Preparation {
  module: WasmModule;
  /** All of them, ours included. */
  exports: WebAssembly.Exports;
  /** What the loader will see. A listener may replace any of them. */
  shown: WebAssembly.Exports;
  memory: WebAssembly.Memory;
  functionTables: WebAssembly.Table[];
  probes: Probes;
  /** Where the instance was asked for, innermost first. */
  loaders: StackFrame[];
}

export interface Listener {
  needs: "hooks" | "entryPoints";
  readonly wantsChecks?: boolean;
  caught(caught: Caught): void;
  /** Told of keyheap's own module, and of loads that have begun. */
  ownMemory?(memory: WebAssembly.Memory): void;
  loading?(done: Promise<unknown>): void;
}

/** What runs a program is no part of it: Node's own modules, and those of loaders and test runners. */
const TOOLING =
  /^node:internal\/deps\/|[/\\]node_modules[/\\](undici|tsx|vite|vite-node|vitest|@vitest|@jest|jest-[\w-]+|(es|cjs)-module-lexer)[/\\]/;

const listeners = new Set<Listener>();
const preparations = new WeakMap<WasmModule, Preparation>();
/** A tool may pass `instantiate` straight to `then`, and then no frame says whose module it is. */
const toolModules = new WeakSet<WasmModule>();
let patches: GlobalPatches | undefined;

/** The engine's own, or those of whoever wrapped them first. */
export let engine: typeof WebAssembly;

function hasTag<Type>(value: unknown, tag: string): value is Type {
  return Object.prototype.toString.call(value) === `[object WebAssembly.${tag}]`;
}

function prepareFor(loaders: StackFrame[], source: unknown): ReturnType<typeof prepareLibrary> {
  const has = (need: keyof Needs): boolean => [...listeners].some(({ needs }) => needs === need);
  const scripts = (): string =>
    [...new Set(loaders.map(({ script }) => script))]
      .map((script) => sourcesOf(script).script)
      .join("\n");
  const checks = [...listeners].some(({ wantsChecks }) => wantsChecks);
  return prepareLibrary(
    source,
    {
      hooks: has("hooks"),
      entryPoints: has("entryPoints"),
      checks,
      isProgramsOwn: !loaders[0]?.isForeign,
    },
    scripts,
  );
}

function rememberPreparation(module: WasmModule, preparation: Preparation): WasmModule {
  preparations.set(module, preparation);
  return module;
}

function noteToolModule(module: WasmModule): WasmModule {
  toolModules.add(module);
  return module;
}

function unpatched({ name }: Preparation): Preparation {
  return {
    name,
    allocator: { ...UNKNOWN, cause: "was refused by the engine once patched", advice: "" },
  };
}

function compileNow(
  loaders: StackFrame[],
  source: unknown,
  options: unknown[],
  construct: (source: unknown) => WasmModule,
): WasmModule {
  const [preparation, bytes] = prepareFor(loaders, source);
  if (!bytes) return rememberPreparation(construct(source), preparation);
  try {
    if ((engine.validate as Instantiator<boolean>)(source, ...options))
      return rememberPreparation(construct(bytes), preparation);
  } catch {}
  return rememberPreparation(construct(source), unpatched(preparation));
}

/** `asItWas` compiles the original, by the way that the loader chose. */
async function compileLater(
  loaders: StackFrame[],
  source: unknown,
  options: unknown[],
  asItWas: () => Promise<WasmModule>,
  name?: string,
): Promise<WasmModule> {
  const [preparation, bytes] = prepareFor(loaders, source);
  preparation.name = name ?? preparation.name;
  if (!bytes) return rememberPreparation(await asItWas(), preparation);
  // The engine compiles on other threads while this one validates.
  const compiling = (engine.compile as Instantiator<Promise<WasmModule>>)(bytes, ...options).catch(
    () => undefined,
  );
  const module =
    (engine.validate as Instantiator<boolean>)(source, ...options) && (await compiling);
  return module
    ? rememberPreparation(module, preparation)
    : rememberPreparation(await asItWas(), unpatched(preparation));
}

function compileBytes(
  loaders: StackFrame[],
  source: unknown,
  options: unknown[],
): Promise<WasmModule> {
  return compileLater(loaders, source, options, () =>
    (engine.compile as Instantiator<Promise<WasmModule>>)(source, ...options),
  );
}

async function compileStream(
  loaders: StackFrame[],
  source: unknown,
  options: unknown[],
): Promise<WasmModule> {
  const response = (await source) as Response;
  const asItWas = (): Promise<WasmModule> =>
    (engine.compileStreaming as Instantiator<Promise<WasmModule>>)(response, ...options);
  let bytes: ArrayBuffer | undefined;
  try {
    const isWasm = response.headers.get("Content-Type")?.toLowerCase() === "application/wasm";
    if (isWasm && response.ok) bytes = await response.clone().arrayBuffer();
  } catch {}
  if (!bytes) return asItWas();
  return compileLater(
    loaders,
    bytes,
    options,
    asItWas,
    /([^/]+\.wasm)([?#]|$)/.exec(response.url)?.[1],
  );
}

/** The engine reads each import once, and nobody else may: some change when they are read. */
function observed(imports: unknown, seen: unknown[]): unknown {
  const through = (object: unknown, pass: (value: unknown) => unknown): unknown =>
    Object(object) === object
      ? new Proxy({}, { get: (_, key) => pass(Reflect.get(object as object, key)) })
      : object;
  return through(imports, (module) =>
    through(module, (value) => {
      if (typeof value === "object") seen.push(value);
      return unwrap(value);
    }),
  );
}

function announceInstance(
  instance: Instance,
  module: WasmModule,
  seen: unknown[],
  loaders: StackFrame[],
): Instance {
  const { exports } = instance;
  const [names = new ArrayBuffer(0)] = preparations.has(module)
    ? []
    : engine.Module.customSections(module, "name");
  const preparation = preparations.get(module) ?? {
    name: moduleNameIn(new Reader(new Uint8Array(names))),
  };
  const { prefix, name, tables = [], memoryPlace, movedCode } = preparation;
  const find = <Type>(place: ExportOrImport, tag: string): Type =>
    (typeof place === "string"
      ? exports[place]
      : seen.filter((value) => hasTag(value, tag))[place]) as Type;
  // Of a module whose bytes were not seen, any memory will do.
  const memory =
    memoryPlace === undefined
      ? [...seen, ...Object.values(exports)].find((value) =>
          hasTag<WebAssembly.Memory>(value, "Memory"),
        )
      : find<WebAssembly.Memory>(memoryPlace, "Memory");
  if (!memory) return instance;
  if (name === OWN_MODULE) {
    for (const listener of listeners) listener.ownMemory?.(memory);
    return instance;
  }
  const shown: WebAssembly.Exports = Object.create(null);
  for (const key of Object.keys(exports))
    if (!prefix || !key.startsWith(prefix)) shown[key] = exports[key];
  const functionTables = tables.map((place) => find<WebAssembly.Table>(place, "Table"));
  for (const [key, positions] of preparation.functionParameters ?? [])
    noteFunctionParameters(exports[key], positions);
  const probes = probesOf(engine, exports, prefix, movedCode);
  const caught = {
    ...preparation,
    module,
    exports,
    shown,
    memory,
    functionTables,
    probes,
    loaders,
  };
  for (const listener of [...listeners]) listener.caught(caught);
  if (prefix)
    Object.defineProperty(instance, "exports", { value: frozenExports(shown), configurable: true });
  return instance;
}

async function instantiateModule(
  module: WasmModule,
  imports: unknown,
  loaders: StackFrame[],
): Promise<Instance> {
  const seen: unknown[] = [];
  const instance = await (engine.instantiate as Instantiator<Promise<Instance>>)(
    module,
    observed(imports, seen),
  );
  return announceInstance(instance, module, seen, loaders);
}

async function instantiateCompiled(
  compiling: Promise<WasmModule>,
  imports: unknown,
  loaders: StackFrame[],
): Promise<WebAssembly.WebAssemblyInstantiatedSource> {
  const module = await compiling;
  return { module, instance: await instantiateModule(module, imports, loaders) };
}

function install(patches: GlobalPatches): boolean {
  engine = Object.defineProperties(
    {},
    Object.getOwnPropertyDescriptors(WebAssembly),
  ) as typeof WebAssembly;
  /** `null` if the call is to pass untouched. */
  const askersOf = (entry: EntryPoint): StackFrame[] | null => {
    const loaders = patches.isUndone ? null : loadersOf(entry);
    return TOOLING.test(loaders?.[0]?.script ?? "") ? null : loaders;
  };
  type Loader = (loaders: StackFrame[], source: unknown, ...rest: unknown[]) => Promise<unknown>;
  const replaceLoader = (key: string, load: Loader): boolean =>
    patches.replace(
      WebAssembly as unknown as Record<string, Instantiator<unknown>>,
      key,
      (original) => {
        const loader: Instantiator<unknown> = (source, ...rest) => {
          const loaders = askersOf(loader);
          if (loaders === null || toolModules.has(source as WasmModule)) {
            const result = original(source, ...rest) as Promise<WasmModule>;
            return key === "compile" ? result.then(noteToolModule) : result;
          }
          const done = load(loaders, source, ...rest);
          for (const listener of listeners) listener.loading?.(done);
          return done;
        };
        return loader;
      },
    );
  type Construct = (...parameters: unknown[]) => object;
  const replaceClass = (
    key: "Module" | "Instance",
    make: (loaders: StackFrame[], construct: Construct, ...parameters: unknown[]) => object,
  ): boolean => {
    const trap = (
      target: typeof WebAssembly.Module,
      parameters: unknown[],
      derived: object,
    ): object => {
      const construct: Construct = (...given) =>
        Reflect.construct(target, given, derived as typeof target);
      const loaders = askersOf(trap);
      return loaders === null ? construct(...parameters) : make(loaders, construct, ...parameters);
    };
    return patches.define(WebAssembly, key, {
      value: new Proxy(engine[key] as never, { construct: trap }),
    });
  };

  return [
    replaceLoader("compile", (loaders, source, ...options) =>
      compileBytes(loaders, source, options),
    ),
    replaceLoader("compileStreaming", (loaders, source, ...options) =>
      compileStream(loaders, source, options),
    ),
    replaceLoader("instantiate", (loaders, source, imports, ...options) =>
      hasTag<WasmModule>(source, "Module")
        ? instantiateModule(source, imports, loaders)
        : instantiateCompiled(compileBytes(loaders, source, options), imports, loaders),
    ),
    replaceLoader("instantiateStreaming", (loaders, source, imports, ...options) =>
      instantiateCompiled(compileStream(loaders, source, options), imports, loaders),
    ),
    replaceClass("Module", (loaders, construct, source, ...options) =>
      compileNow(loaders, source, options, (bytes) => construct(bytes, ...options)),
    ),
    replaceClass("Instance", (loaders, construct, module, imports) => {
      const seen: unknown[] = [];
      return announceInstance(
        construct(module, observed(imports, seen)) as Instance,
        module as WasmModule,
        seen,
        loaders,
      );
    }),
    patches.replace(engine.Module, "exports", (original) => (module) => {
      const { prefix } = preparations.get(module) ?? {};
      return original(module).filter(({ name }) => !prefix || !name.startsWith(prefix));
    }),
  ].every(Boolean);
}

/** Returns what ends the listening. */
export function listen(listener: Listener): () => void {
  if (typeof WebAssembly === "undefined") fail("NOT_WATCHED", "This host has no WebAssembly.");
  const stop = (): void => {
    listeners.delete(listener);
    if (listeners.size) return;
    patches?.undo();
    patches = undefined;
  };
  listeners.add(listener);
  if (!patches) {
    patches = new GlobalPatches();
    if (!install(patches)) {
      stop();
      fail("NOT_WATCHED", "WebAssembly is frozen, so no module can be caught. Start before it is.");
    }
  }
  return stop;
}
