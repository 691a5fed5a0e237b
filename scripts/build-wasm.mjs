// Compiles assembly/, and writes what src/ needs of it: the module's bytes, and every offset and
// constant as the compiler laid them out. With --names the functions keep theirs, for a profiler.

import { mkdirSync, writeFileSync } from "node:fs";
import binaryen from "assemblyscript/binaryen";
import { compileAssemblyScript } from "./assemblyscript.mjs";
import { readLayout } from "./layout.mjs";
import { addStackProbe } from "./stack-probe.mjs";

const BANNER = "// Written by scripts/build-wasm.mjs.\n\n";

const WITH_NAMES = process.argv.includes("--names");
/** A name section that names the module alone, by which its frames are known in a stack trace. */
const MODULE_NAME = Buffer.from("\x00\x0f\x04name\x00\x08\x07keyheap", "latin1");

/**
 * The module is embedded as a string, with each byte XORed with this. That turns the commonest bytes
 * into printable characters, which need no escape and so make a smaller bundle.
 */
const TEXT_MASK = 0x35;

/** Inlining one of these would make the fast path that calls it save registers on every call. */
const SLOW_PATHS = [
  "allocator/allocate",
  "allocator/deallocate",
  "allocator/freeWithoutCredit",
  "allocator/reallocateSampled",
  "allocator/resize",
  "large/allocateFresh",
  // These only save room.
  "instance/*ockShared",
  "verify/expect*",
];

/** These change several words with no proof of room on the stack, so they must make no call. */
const LEAVES = ["pools/put", "pools/draw"];

/** These keep their branches as they are written: see assembly/allocator.ts. */
const FAST_PATHS = ["malloc", "free", "sharedFree", "calloc", "realloc"];
const BRANCH_PASSES = ["remove-unused-brs", "code-folding"];

function optimise(module) {
  for (const pass of BRANCH_PASSES) binaryen.addPassToSkip(pass);
  module.optimize();
  binaryen.clearPassesToSkip();
  const fastPaths = FAST_PATHS.map((name) => binaryen.getExportInfo(module.getExport(name)).value);
  for (let index = 0; index < module.getNumFunctions(); index++) {
    const { name, body } = binaryen.getFunctionInfo(module.getFunctionByIndex(index));
    if (body && !fastPaths.includes(name)) module.optimizeFunction(name);
  }
}

function checkLeaves(module) {
  for (const name of LEAVES) {
    const { body } = binaryen.getFunctionInfo(module.getFunction(`assembly/${name}`));
    if (binaryen.emitText(body).includes("(call")) throw new Error(`${name} calls a function`);
  }
}

async function compileHeap() {
  const args = ["assembly/index.ts", "--config", "asconfig.json", "--debug"];
  const module = binaryen.readBinary(await compileAssemblyScript(args));
  const features = ["Atomics", "BulkMemory", "BulkMemoryOpt", "SignExt"];
  module.setFeatures(features.reduce((all, name) => all | binaryen.Features[name], 0));
  for (const name of [...SLOW_PATHS, ...LEAVES]) {
    binaryen.setPassArgument("no-inline", `assembly/${name}`);
    module.runPasses(["no-inline"]);
  }
  binaryen.setOptimizeLevel(3);
  binaryen.setShrinkLevel(1);
  // These settings are global, and the compiler has left its own in them.
  binaryen.setDebugInfo(WITH_NAMES);
  binaryen.setAlwaysInlineMaxSize(10);
  binaryen.setOneCallerInlineMaxSize(1000);
  for (let round = 0; round < 3; round++) optimise(module);
  checkLeaves(module);
  addStackProbe(module);
  module.runPasses(["strip-target-features"]);
  if (!module.validate()) throw new Error("the optimised module is not valid");
  writeFileSync("build/keyheap.wat", module.emitText());
  const binary = Buffer.from(module.emitBinary());
  return WITH_NAMES ? binary : Buffer.concat([binary, MODULE_NAME]);
}

/**
 * A module says in its memory import whether the memory is shared, and the two forms differ in
 * nothing else. The plain form's limits are padded to the same length, so one is a patch away.
 */
function bothForms(shared) {
  const sharedLimits = [0x03, 0x00, 0x80, 0x80, 0x04];
  const memoryImport = Buffer.from([...Buffer.from("memory"), 0x02, ...sharedLimits]);
  const found = shared.indexOf(memoryImport);
  if (found < 0) throw new Error("the module does not import a shared memory of any size");
  const offset = found + memoryImport.length - sharedLimits.length;
  const plain = Buffer.from(shared);
  plain.set([0x00, 0x80, 0x80, 0x80, 0x00], offset);
  return { plain, offset, sharedLimits };
}

function asEnums(layout) {
  const enums = Object.entries(layout).map(([group, values]) => {
    const lines = Object.entries(values).map(([name, value]) => `  ${name} = ${value},\n`);
    return `export enum ${group} {\n${lines.join("")}}\n`;
  });
  return enums.join("\n");
}

mkdirSync("build", { recursive: true });
const shared = await compileHeap();
const { plain, offset, sharedLimits } = bothForms(shared);
writeFileSync("build/keyheap.wasm", plain);
writeFileSync("build/keyheap.shared.wasm", shared);
writeFileSync(
  "src/core/binary.generated.ts",
  `${BANNER}export const BINARY: string = ${JSON.stringify(plain.map((byte) => byte ^ TEXT_MASK).toString("latin1"))};
export const TEXT_MASK: number = ${TEXT_MASK};
export const LIMITS_OFFSET: number = ${offset};
export const SHARED_LIMITS: number[] = [${sharedLimits}];
`,
);
writeFileSync("src/core/abi.generated.ts", BANNER + asEnums(await readLayout()));
