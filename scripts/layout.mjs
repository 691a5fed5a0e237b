// Asks the compiler for the constants and offsets of assembly/, so that nothing else repeats them.

import { readFileSync } from "node:fs";
import { compileAssemblyScript } from "./assemblyscript.mjs";

/**
 * Returns `{ group: { name: value } }`. The constants are in the group `Abi`. Each enum is a group of
 * its members, and each class a group of its fields' offsets and its `SIZE`.
 */
export async function readLayout() {
  const groups = new Map();
  const add = (group, name, expression) =>
    groups.set(group, [...(groups.get(group) ?? []), { name, expression }]);
  let probe = "";
  for (const file of ["layout", "keys", "invariants"]) {
    const text = readFileSync(`assembly/${file}.ts`, "utf8");
    const names = [];
    for (const [, name] of text.matchAll(/^export const (\w+)/gm)) {
      names.push(name);
      add("Abi", name, name);
    }
    for (const [, kind, name, body] of text.matchAll(/^export (class|enum) (\w+) \{(.*?)^\}/gms)) {
      names.push(name);
      for (const [, member] of body.matchAll(/^ {2}(\w+)[:,]/gm)) {
        add(name, member, kind === "enum" ? `${name}.${member}` : `offsetof<${name}>("${member}")`);
      }
      if (kind === "class") add(name, "SIZE", `offsetof<${name}>()`);
    }
    probe += `import { ${names} } from "./assembly/${file}";\n`;
  }
  for (const [group, members] of groups) {
    for (const { name, expression } of members) {
      probe += `export const ${group}_${name}: u32 = ${expression};\n`;
    }
  }
  const binary = await compileAssemblyScript(["probe.ts", "--runtime", "stub"], {
    "probe.ts": probe,
  });
  const { exports } = new WebAssembly.Instance(new WebAssembly.Module(binary));
  const valuesOf = (group, members) =>
    Object.fromEntries(members.map(({ name }) => [name, exports[`${group}_${name}`].value]));
  return Object.fromEntries(
    [...groups].map(([group, members]) => [group, valuesOf(group, members)]),
  );
}
