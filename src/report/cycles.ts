import type { ReportedBlock } from "./select.js";
import { repeat, type Steps } from "./steps.js";

const FINISHED = 0x7fff_ffff;

/**
 * The sets of blocks that all own each other, directly or not: Tarjan's strongly connected
 * components, without recursion. A set comes before any set that it owns.
 */
export function* findCycles(blocks: readonly ReportedBlock[]): Steps<number[][]> {
  const cycles: number[][] = [];
  const visitedAt = new Int32Array(blocks.length);
  const lowest = new Int32Array(blocks.length);
  const nextChild = new Int32Array(blocks.length);
  const path: number[] = [];
  const unassigned: number[] = [];
  let clock = 0;
  let start = 0;

  const enter = (index: number): void => {
    visitedAt[index] = lowest[index] = ++clock;
    path.push(index);
    unassigned.push(index);
  };
  const leave = (index: number, owns: number[]): void => {
    path.pop();
    if (lowest[index] < visitedAt[index]) {
      const parent = path[path.length - 1];
      lowest[parent] = Math.min(lowest[parent], lowest[index]);
      return;
    }
    const members = unassigned.splice(unassigned.lastIndexOf(index));
    for (const member of members) visitedAt[member] = FINISHED;
    if (members.length > 1 || owns.includes(index)) cycles.push(members);
  };

  yield* repeat(() => {
    if (!path.length) {
      if (start === blocks.length) return false;
      if (blocks[start].owns && !visitedAt[start]) enter(start);
      start++;
      return true;
    }
    const index = path[path.length - 1];
    const owns = blocks[index].owns as number[];
    const child = owns[nextChild[index]++];
    if (child === undefined) leave(index, owns);
    else if (visitedAt[child]) lowest[index] = Math.min(lowest[index], visitedAt[child]);
    else if (blocks[child].owns) enter(child);
    return true;
  });
  return cycles.reverse();
}

/** The shortest way from `start` back to itself, among the members of its cycle. */
export function* shortestLoop(
  blocks: readonly ReportedBlock[],
  members: number[],
  start: number,
): Steps<number[]> {
  const unseen = new Set(members);
  const queue = [start];
  const cameFrom = [-1];
  let at = 0;
  unseen.delete(start);
  yield* repeat(() => {
    for (const child of blocks[queue[at]].owns as number[]) {
      if (child === start) return false;
      if (!unseen.delete(child)) continue;
      queue.push(child);
      cameFrom.push(at);
    }
    at++;
    return true;
  });
  const loop: number[] = [];
  for (; at >= 0; at = cameFrom[at]) loop.push(queue[at]);
  return loop.reverse();
}
