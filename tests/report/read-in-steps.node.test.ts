import { createHeap, i32, owned, parseSnapshot, struct } from "keyheap";
import { expect, test } from "vitest";
import { parseInSteps } from "../../src/inspector/read.js";
import { thrownBy } from "../support/refusals.js";

const heap = createHeap();
const Parent = struct('"blocks":[', { child: owned(() => i32) });
for (let index = 0; index < 5000; index++) {
  heap.keys.set(`é\\"},{] ${index}\\`, heap.alloc(Parent, { child: heap.alloc(i32) }));
}
const snapshot = heap.snapshot();
const text = JSON.stringify(snapshot);

function read(bytes: Uint8Array): [result: unknown, steps: number] {
  const steps = parseInSteps(bytes);
  for (let count = 0; ; count++) {
    const { done, value } = steps.next();
    if (done) return [value, count];
  }
}

test.each([
  ["compact", text],
  ["indented, after a byte-order mark", `\ufeff${JSON.stringify(snapshot, null, 2)}\n`],
])("a file that is %s is read in steps, whatever its strings hold", (_, file) => {
  const [result, steps] = read(Buffer.from(file));
  expect(result).toEqual(snapshot);
  expect(steps).toBeGreaterThan(10);
});

test("a file in UTF-16, or with no blocks, is read too", () => {
  const empty = createHeap().snapshot();
  expect(read(Buffer.from(text, "utf16le"))[0]).toEqual(snapshot);
  expect(read(Buffer.from(JSON.stringify(empty)))[0]).toEqual(empty);
});

test.each([
  ["is cut short", text.slice(0, text.length / 2)],
  ["has a comma too many", text.replace('}],"pages"', '},],"pages"')],
  ["has a damaged block", text.replace('"holder":"parent"', '"holder":5')],
  ["has a block that is null", text.replace('"blocks":[{', '"blocks":[null,{')],
  ["has more after it", text + text],
])("a file that %s gets the error of parseSnapshot", (_, file) => {
  const { message } = thrownBy(() => parseSnapshot(file)) as Error;
  expect(() => read(Buffer.from(file))).toThrow(message);
});
