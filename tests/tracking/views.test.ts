// Which views end with a tracked address, and where its owner can be passed.

import {
  addressOf,
  allocInGuest,
  array,
  attachHeap,
  createHeap,
  f32,
  i32,
  pointer,
  slice,
  struct,
  u8,
} from "keyheap";
import { describe, expect, test } from "vitest";
import { refused } from "../support/refusals.js";

const Header = struct("Header", { width: i32, height: i32 });

describe.each([{}, { codegen: false }, { shared: true }])("with the options %o", (options) => {
  const track = (heap, address, size) => heap.track(address, { type: "Image", size, destroy() {} });

  test("a size that covers a neighbour does not end the neighbour's views", () => {
    const heap = createHeap({ reserve: 65536, ...options });
    const image = track(heap, 4096, 1000);
    const [header, height, beside] = [
      heap.view(Header, 4096),
      heap.view(i32, 4100),
      heap.view(i32, 4112),
    ];
    image.dispose();
    refused("USE_AFTER_FREE", () => header.width);
    refused("USE_AFTER_FREE", () => height.value);
    expect(++beside.value).toBe(1);
  });

  test("a view ends with the owner of its own address, inside another's bytes too", () => {
    const heap = createHeap({ reserve: 65536, ...options });
    const [outer, inner] = [track(heap, 4096, 256), track(heap, 4160, 256)];
    const [bytes, header] = [heap.viewArray(u8, 4096, 256), heap.view(Header, 4160)];
    inner.dispose();
    refused("USE_AFTER_FREE", () => header.width);
    expect(bytes.get(0)).toBe(0);
    outer.release();
    heap.memory.grow(1);
    expect(bytes.get(1)).toBe(0);
  });
});

test("two allocators may have the same address tracked, and each name only once", () => {
  const heap = createHeap();
  const ended = [];
  const track = (type) => heap.track(64, { type, destroy: () => ended.push(type) });
  const [first, second, third] = ["A", "B", "C"].map(track);
  second.dispose();
  for (const type of ["A", "C"]) refused("ALREADY_OWNED", () => track(type));
  for (const owner of [third, track("B"), first]) owner.dispose();
  expect([ended, heap.dump()]).toEqual([["B", "C", "B", "A"], []]);
});

test("a block from allocInGuest goes where a pointer to its own type does", () => {
  const { memory, allocator } = createHeap();
  const heap = attachHeap({ memory, malloc: allocator.malloc, free: allocator.free });
  const Frame = struct("Frame", { header: pointer(() => Header), pixels: slice(() => f32) });
  const [header, pixels] = [allocInGuest(heap, Header), allocInGuest(heap, array(f32, 3))];
  const { value } = heap.alloc(Frame, { header, pixels });
  expect([addressOf(value.header), value.pixels.length]).toEqual([header.address, 3]);
  refused("TYPE_MISMATCH", () => heap.alloc(Frame, { header: pixels }));
  refused("TYPE_MISMATCH", () => heap.alloc(Frame, { pixels: header }));
});
