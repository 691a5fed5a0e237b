import type { Heap } from "keyheap";
import { interleaved, mapValues, settle, type Table, times } from "./measure.js";
import { type Runs, THING_SHARE } from "./raw-workloads.js";
import {
  ACCESSES,
  arrayLoop,
  fieldAccess,
  initialisedLife,
  keptLife,
  LIVES,
  life,
  scatteredAccess,
  warmOtherTypes,
} from "./struct-workloads.js";

export const THING = "@thi.ng/malloc";

const WORKLOADS: [keyof Runs, string, number][] = [
  ["life", "A struct's life", LIVES],
  ["initialisedLife", "A struct's life, with an initialiser", LIVES],
  ["keptLife", "A struct's life, 1,000 live", LIVES],
  ["fieldAccess", "a.x += a.y + 1", ACCESSES],
  ["scatteredAccess", "The same on 1,000 structs in turn", ACCESSES],
  ["arrayLoop", "The same over an array of a million", ACCESSES],
];

export function livesOn(heap: Heap): Runs {
  warmOtherTypes(heap);
  return { life: () => life(heap), keptLife: () => keptLife(heap) };
}

export function allOn(heap: Heap): Runs {
  return {
    ...livesOn(heap),
    initialisedLife: () => initialisedLife(heap),
    fieldAccess: fieldAccess(heap),
    scatteredAccess: scatteredAccess(heap),
    arrayLoop: arrayLoop(heap),
  };
}

/** Each contestant's time, and its cost against the first one's. */
export async function structTable(
  title: string,
  contestants: Record<string, Runs>,
): Promise<Table> {
  const names = Object.keys(contestants);
  const rows = [];
  for (const [workload, label, count] of WORKLOADS) {
    if (!contestants[names[0]][workload]) continue;
    const runs = mapValues(contestants, (all) => all[workload] ?? (() => {}));
    for (const run of Object.values(runs)) run();
    await settle();
    const time = mapValues(
      interleaved(runs, 11),
      (total, who) => (total * 1e6) / count / (who === THING ? THING_SHARE : 1),
    );
    const cell = (who: string): string =>
      time[who].toFixed(2) + (who === names[0] ? "" : ` (${times(time[who] / time[names[0]])})`);
    rows.push([label, ...names.map((who) => (contestants[who][workload] ? cell(who) : ""))]);
  }
  return { title, columns: ["Workload", ...names], rows };
}
