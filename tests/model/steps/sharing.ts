// Counted ownership, and ownership in transit.

import type { Owned, Shared, Token } from "../../../src/index.js";
import { refused, same } from "../check.js";
import { ENVELOPE, NODE, POINT } from "../shapes.js";
import type { Step } from "../world.js";
import { isTyped, moved } from "./owners.js";

const MOST_WEAKS = 16;

export const others: Record<string, Step> = {
  share(world) {
    const handle = world.owner();
    const shared = handle && world.attempt(() => handle.pointer.share());
    if (!shared) return;
    Object.assign(handle.block, { holder: "shared", count: 1 });
    world.hold(shared.result, handle.block);
    moved(world, handle);
  },

  clone(world) {
    const handle = world.sharer();
    if (!handle) return;
    world.hold(handle.pointer.clone(), handle.block);
    handle.block.count++;
  },

  retain(world) {
    const block = world.block((block) => isTyped(block) && /none|shared/.test(block.holder));
    const shared = block && world.attempt(() => world.heap.retain(block.shape.type, block.address));
    if (!shared) return;
    Object.assign(block, { holder: "shared", count: block.count + 1 });
    world.hold(shared.result, block);
  },

  weak(world) {
    const handle = world.sharer();
    if (!handle) return;
    world.weaks.push({ weak: handle.pointer.weak(), block: handle.block, heap: world.heap });
    if (world.weaks.length > MOST_WEAKS) world.weaks.shift();
  },

  lock(world) {
    const entry = world.pick(world.weaks, ({ heap }) => heap === world.heap);
    if (!entry) return;
    const shared = entry.weak.lock();
    same(!!shared, entry.block.isLive, "Whether a weak pointer locks");
    if (!shared) return;
    world.hold(shared, entry.block);
    entry.block.count++;
  },

  transfer(world) {
    const handle = world.handle(isTyped);
    const token = handle && world.attempt((): Token => handle.pointer.transfer())?.result;
    if (!token) return;
    let { block } = handle;
    if (block.holder === "shared") {
      block = world.add(ENVELOPE, token.address, new Uint8Array(ENVELOPE.stride), "transit");
      block.link(0, handle.block);
    } else {
      block.holder = "transit";
      world.renew(block);
    }
    world.tokens.push({ token: structuredClone(token), block });
    moved(world, handle);
  },

  receive(world) {
    const entry = world.pick(world.tokens);
    if (!entry) return;
    const { token, block } = entry;
    const sent = block.shape === ENVELOPE ? block.children.get(0) : block;
    const receive = (shape = sent?.shape ?? POINT) =>
      world.heap.receive(shape.type, token as Token<false>) as Owned | Shared;
    if (!sent?.isLive) {
      world.refused(sent ? "USE_AFTER_MOVE" : "USE_AFTER_FREE", receive);
    } else {
      world.refused("TYPE_MISMATCH", () => receive(sent.shape === POINT ? NODE : POINT));
      const pointer = world.attempt(receive);
      if (!pointer) return;
      if (block !== sent) block.isLive = false;
      world.hold(pointer.result, sent);
      refused("USE_AFTER_MOVE", receive);
    }
    world.tokens.splice(world.tokens.indexOf(entry), 1);
  },
};
