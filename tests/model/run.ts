// One seeded run of the model: random steps, audits between them, and the heap's end.

import type { Row } from "../../src/index.js";
import { audit, checkRows } from "./audit.js";
import { refused, same } from "./check.js";
import type { Kind } from "./kinds.js";
import { Point } from "./shapes.js";
import * as allocator from "./steps/allocator.js";
import * as fields from "./steps/fields.js";
import * as keys from "./steps/keys.js";
import { misuse } from "./steps/misuse.js";
import * as owners from "./steps/owners.js";
import * as sharing from "./steps/sharing.js";
import { leave, purge, rare } from "./steps/whole.js";
import { World } from "./world.js";

const STEPS_PER_AUDIT = 100;
/** The heap fills for this many steps, and then empties for as many. */
const TIDE = 500;

const ALLOCATING = Object.entries({ ...allocator.allocating, ...owners.allocating });
const FREEING = Object.entries({ ...allocator.freeing, ...owners.freeing, ...keys.freeing });
const OTHERS = [allocator, owners, sharing, fields, keys].flatMap(({ others }) =>
  Object.entries(others),
);
const MISUSE = Object.entries(misuse);
const RARE = Object.entries(rare);

export interface Tally {
  steps: number;
  /** Calls of `heap.allocator`. */
  calls: number;
  /** Calls that ran out of memory. */
  exhaustions: number;
}

function chooseSteps({ random }: World, isFilling: boolean) {
  const choice = random(100);
  if (choice < 3) return RARE;
  if (choice < 8) return MISUSE;
  if (choice < 55) return OTHERS;
  return choice < (isFilling ? 92 : 65) ? ALLOCATING : FREEING;
}

function finish(world: World): void {
  const { heap, guest } = world.rig;
  if (world.heaps[1]) leave(world, world.heaps[1]);
  audit(world);
  let leaks: Row[] | undefined;
  world.destroying(
    () => {
      leaks = heap.dispose();
    },
    () => {
      if (leaks) checkRows(leaks, world.blocks, "The leaks");
      purge(world, world.blocks);
    },
  );
  for (const { pointer } of world.handles) {
    refused("HEAP_DISPOSED", () => pointer.value);
    pointer.dispose();
  }
  refused("HEAP_DISPOSED", () => heap.alloc(Point));
  world.checkDestructors();
  same(guest.lent.size, 0, "Regions that the guest has not had back");
  guest.check();
}

/** Throws at the first difference between the heap and the model. */
export function runModel(kind: Kind, seed: number, steps: number): Tally {
  const world = new World(kind, seed);
  let index = 0;
  let name = "";
  try {
    for (; index < steps; index++) {
      const [chosen, step] = world.pick(chooseSteps(world, index % (2 * TIDE) < TIDE));
      name = chosen;
      world.heap = world.pick(world.heaps);
      step(world);
      world.checkDestructors();
      if (world.random(STEPS_PER_AUDIT)) continue;
      name = "audit";
      audit(world);
    }
    name = "finish";
    finish(world);
  } catch (cause) {
    throw new Error(`Seed ${seed}, step ${index} (${name}): ${cause}`, { cause });
  }
  return { steps, calls: world.calls, exhaustions: world.exhaustions };
}
