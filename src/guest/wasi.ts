// WASI preview 1 for any host: arguments, an environment, clocks, entropy and two lines of output.

import { checkOptions } from "../types/arguments.js";
import { refuse } from "../types/error.js";
import { decodeUtf8, encodeUtf8 } from "../types/utf8.js";

export const WASI_MODULE = "wasi_snapshot_preview1";

export interface WasiOptions {
  /** `argv`, the program's name first. */
  args?: readonly string[];
  env?: Readonly<Record<string, string | undefined>>;
  /** Takes each line of standard output. The default is `console.log`. */
  print?(line: string): void;
  /** Takes each line of standard error. The default is `console.error`. */
  printError?(line: string): void;
}

/** A `WASI` from `node:wasi` or `@bjorn3/browser_wasi_shim`, not yet started. */
export interface WasiHost {
  readonly wasiImport: object;
  initialize(instance: never): unknown;
}

export interface System {
  imports: WebAssembly.ModuleImports;
  /** Prints what has been written since the last line ended. */
  flush(): void;
}

/** Unwinds the guest's stack when it calls `exit`. */
export class Exit extends Error {
  readonly exitCode: number;

  constructor(exitCode: number) {
    super(`The guest exited with code ${exitCode}.`);
    this.exitCode = exitCode;
  }
}

const Errno = { success: 0, badFile: 8, invalid: 28, notImplemented: 52, isPipe: 70 };
const Clock = { real: 0, last: 3 };
const Fdstat = { rights: 8, SIZE: 24 };
const CHARACTER_DEVICE = 2;
/** Without the rights to seek and tell, libc takes a device for a terminal and flushes each line. */
const READ_AND_WRITE = (1n << 1n) | (1n << 6n);
const IOVEC_SIZE = 8;
const NEWLINE = 10;
const MOST_RANDOM_BYTES = 65536;

/** Holds bytes back until their line ends, since one write can end inside a character. */
class Lines {
  readonly #print: (line: string) => void;
  #pending: number[] = [];

  constructor(print: (line: string) => void) {
    this.#print = print;
  }

  write(bytes: Uint8Array): void {
    for (const byte of bytes) {
      if (byte === NEWLINE) this.#endLine();
      else this.#pending.push(byte);
    }
  }

  flush(): void {
    if (this.#pending.length) this.#endLine();
  }

  #endLine(): void {
    const line = decodeUtf8(Uint8Array.from(this.#pending));
    this.#pending = [];
    this.#print(line);
  }
}

function cStrings(texts: readonly unknown[], where: string): Uint8Array[] {
  return texts.map((text) =>
    typeof text === "string" && !text.includes("\0")
      ? encodeUtf8(`${text}\0`, where)
      : refuse(where, "a string with no NUL", text),
  );
}

function builtIn(memory: WebAssembly.Memory, options: WasiOptions): System {
  checkOptions(options, "args, env, print, printError", "wasi");
  const { args = ["guest"], env = {} } = options;
  const { print = (line) => console.log(line), printError = (line) => console.error(line) } =
    options;
  if (!Array.isArray(args)) refuse("wasi.args", "an array of strings", args);
  if (Object(env) !== env) refuse("wasi.env", "an object", env);
  if (typeof print !== "function") refuse("wasi.print", "a function", print);
  if (typeof printError !== "function") refuse("wasi.printError", "a function", printError);
  const variables = Object.entries(env).flatMap(([name, value]) =>
    value === undefined ? [] : `${name}=${value}`,
  );
  const outputs = [undefined, new Lines(print), new Lines(printError)];
  const isOpen = (file: number): boolean => file >>> 0 < outputs.length;

  // Wasm passes an address above 2 GiB as a negative number.
  const bytesAt = (address: number, length: number): Uint8Array =>
    new Uint8Array(memory.buffer, address >>> 0, length >>> 0);
  const viewAt = (address: number): DataView => new DataView(memory.buffer, address >>> 0);
  const store = (address: number, value: number | bigint): number => {
    if (typeof value === "bigint") viewAt(address).setBigUint64(0, value, true);
    else viewAt(address).setUint32(0, value, true);
    return Errno.success;
  };

  const listing = (name: string, strings: Uint8Array[]): WebAssembly.ModuleImports => ({
    [`${name}_sizes_get`](count: number, size: number): number {
      const total = strings.reduce((sum, { length }) => sum + length, 0);
      store(count, strings.length);
      return store(size, total);
    },
    [`${name}_get`](pointers: number, buffer: number): number {
      let next = buffer;
      for (const [index, string] of strings.entries()) {
        store(pointers + 4 * index, next);
        bytesAt(next, string.length).set(string);
        next += string.length;
      }
      return Errno.success;
    },
  });

  const imports: WebAssembly.ModuleImports = {
    ...listing("args", cStrings(args, "An argument")),
    ...listing("environ", cStrings(variables, "An environment variable")),
    clock_res_get: (clock: number, result: number): number =>
      clock >>> 0 > Clock.last ? Errno.invalid : store(result, 1_000_000n),
    clock_time_get(clock: number, _precision: bigint, result: number): number {
      if (clock >>> 0 > Clock.last) return Errno.invalid;
      const now = (clock === Clock.real ? Date : (globalThis.performance ?? Date)).now();
      return store(result, BigInt(Math.round(now * 1000)) * 1000n);
    },
    random_get(address: number, length: number): number {
      if (!globalThis.crypto) return Errno.notImplemented;
      const target = bytesAt(address, length);
      for (let at = 0; at < target.length; at += MOST_RANDOM_BYTES) {
        // Browsers refuse to fill a shared buffer.
        const part = new Uint8Array(Math.min(target.length - at, MOST_RANDOM_BYTES));
        target.set(crypto.getRandomValues(part), at);
      }
      return Errno.success;
    },
    fd_write(file: number, vectors: number, count: number, written: number): number {
      const output = outputs[file];
      if (!output) return Errno.badFile;
      let total = 0;
      for (let index = 0; index < count; index++) {
        const vector = viewAt(vectors + index * IOVEC_SIZE);
        // A copy, since `print` may allocate, and growth would empty a view.
        const bytes = bytesAt(vector.getUint32(0, true), vector.getUint32(4, true)).slice();
        output.write(bytes);
        total += bytes.length;
      }
      return store(written, total);
    },
    fd_read: (file: number, _vectors: number, _count: number, read: number): number =>
      file === 0 ? store(read, 0) : Errno.badFile,
    fd_fdstat_get(file: number, result: number): number {
      if (!isOpen(file)) return Errno.badFile;
      bytesAt(result, Fdstat.SIZE).fill(0)[0] = CHARACTER_DEVICE;
      return store(result + Fdstat.rights, READ_AND_WRITE);
    },
    fd_seek: (file: number): number => (isOpen(file) ? Errno.isPipe : Errno.badFile),
    fd_close: (file: number): number => (isOpen(file) ? Errno.success : Errno.badFile),
    // This is how libc learns that no folder is open to it.
    fd_prestat_get: (): number => Errno.badFile,
    sched_yield: (): number => Errno.success,
  };
  const notImplemented = (): number => Errno.notImplemented;
  return {
    imports: new Proxy(imports, { get: (known, name) => known[name as string] ?? notImplemented }),
    flush(): void {
      for (const output of outputs) output?.flush();
    },
  };
}

/** A host wants an instance only for its memory, and may be called before there is one. */
function borrowed(memory: WebAssembly.Memory, host: WasiHost): System {
  host.initialize({ exports: { memory, _initialize(): void {} } } as never);
  return { imports: { ...host.wasiImport }, flush(): void {} };
}

export function wasiImports(memory: WebAssembly.Memory, wasi: WasiOptions | WasiHost = {}): System {
  const isHost = typeof (wasi as WasiHost | null)?.initialize === "function";
  const system = isHost ? borrowed(memory, wasi as WasiHost) : builtIn(memory, wasi as WasiOptions);
  // Each host has an exception of its own for this, which only its own `start` would catch.
  system.imports.proc_exit = (code: number): never => {
    system.flush();
    throw new Exit(code);
  };
  return system;
}
