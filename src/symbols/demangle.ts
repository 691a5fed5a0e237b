// Turns the names that Rust's compiler writes into paths. Linkers do this for C++, but not for Rust.

const ESCAPES: Record<string, string> = {
  SP: "@",
  BP: "*",
  RF: "&",
  LT: "<",
  GT: ">",
  LP: "(",
  RP: ")",
  C: ",",
};
/** The last part of a name in Rust's older mangling is a hash. */
const HASH = /(::h[\da-f]{16})?(\.llvm\.\w+)?$/;

/** Reads `_ZN`, then parts that each start with their length, then `E`. */
function mangledPartsOf(name: string): string[] | undefined {
  const parts: string[] = [];
  let rest = name.slice("_ZN".length);
  for (let digits = /^\d+/.exec(rest)?.[0]; digits; digits = /^\d+/.exec(rest)?.[0]) {
    const end = digits.length + Number(digits);
    parts.push(rest.slice(digits.length, end));
    rest = rest.slice(end);
  }
  return parts.length && /^E(\.|$)/.test(rest) ? parts : undefined;
}

/** Returns any other name as it is. A linker may already have split the name at its `::`. */
export function demangleRust(name: string): string {
  const path = name.startsWith("_ZN") ? mangledPartsOf(name)?.join("::") : name;
  if (!path || !/::h[\da-f]{16}\b/.test(path)) return path ?? name;
  return path
    .replace(HASH, "")
    .replace(/(^|::)_\$/g, "$1$")
    .replace(/\.\./g, "::")
    .replace(/\$(?:u([\da-f]{1,5})|([A-Z]{1,2}))\$/g, (whole, code, word) =>
      code ? String.fromCodePoint(Number.parseInt(code, 16)) : (ESCAPES[word] ?? whole),
    );
}

export function isMangled(name: string): boolean {
  return /^_[ZR][A-Za-z\d]/.test(name);
}
