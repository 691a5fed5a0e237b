// A worker takes its location from the script that it was started from, which is now a bootstrap.
// This gives it the location that it would have had.

type AnyFunction = (...parameters: unknown[]) => unknown;
type MethodTable = Record<string, AnyFunction | undefined>;

const LOCATION_PARTS = [
  "href",
  "origin",
  "protocol",
  "host",
  "hostname",
  "port",
  "pathname",
  "search",
  "hash",
] as const;

/** Makes a function or a class resolve the URLs among its arguments against `base`. */
function rebase(holder: unknown, name: string, base: URL, isUrl: (index: number) => boolean): void {
  const original = (holder as MethodTable | undefined)?.[name];
  if (!original) return;
  const resolveOne = (value: unknown): unknown => {
    try {
      return typeof value === "string" ? new URL(value, base).href : value;
    } catch {
      // The function will refuse it with its own error.
      return value;
    }
  };
  const resolve = (values: unknown[]): unknown[] =>
    values.map((value, index) => (isUrl(index) ? resolveOne(value) : value));
  (holder as MethodTable)[name] = new Proxy(original, {
    apply: (target, self, values) => Reflect.apply(target, self, resolve(values)),
    construct: (target, values, derived) => Reflect.construct(target, resolve(values), derived),
  });
}

export function relocate(url: string): void {
  const real = new URL(url, location.href);
  const isBlob = location.protocol === "blob:";
  real.hash ||= location.hash;
  const prototype = Object.getPrototypeOf(location);
  for (const part of LOCATION_PARTS)
    Object.defineProperty(prototype, part, { get: () => real[part] });
  prototype.toString = (): string => real.href;
  // A bootstrap from the host has the same path as the script, so relative URLs need no help.
  if (!isBlob) return;

  const isFirst = (index: number): boolean => index === 0;
  for (const name of ["fetch", "Request", "WebSocket", "EventSource"]) {
    rebase(globalThis, name, real, isFirst);
  }
  rebase(globalThis, "importScripts", real, () => true);
  rebase(globalThis.XMLHttpRequest?.prototype, "open", real, (index) => index === 1);
  rebase(globalThis.CacheStorage?.prototype, "match", real, isFirst);
  for (const name of ["add", "delete", "keys", "match", "matchAll", "put"]) {
    rebase(globalThis.Cache?.prototype, name, real, isFirst);
  }
}
