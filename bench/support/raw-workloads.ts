// The workloads of struct-workloads.ts, as they are written without keyheap.

import { MemPool } from "@thi.ng/malloc";
import type { Contestant } from "./contestants.js";
import { ACCESSES, ELEMENTS, KEPT, LIVES } from "./struct-workloads.js";

const SIZE = 16;

export type Runs = Record<"life" | "keptLife", () => unknown> &
  Partial<
    Record<"initialisedLife" | "fieldAccess" | "scatteredAccess" | "arrayLoop", () => unknown>
  >;

/** Memory is grown first, so that the typed array never has to be checked or renewed. */
export function rawDlmalloc({ memory, malloc, free }: Contestant): Runs {
  const array = malloc(ELEMENTS * SIZE) >> 2;
  const structs = Array.from({ length: KEPT }, () => malloc(SIZE) >> 2);
  free(malloc(1 << 20));
  const floats = new Float32Array(memory.buffer);
  const runs: Runs = {
    life() {
      let sum = 0;
      for (let index = 0; index < LIVES; index++) {
        const address = malloc(SIZE);
        floats[address >> 2] = index;
        floats[(address >> 2) + 1] = 2;
        sum += floats[address >> 2];
        free(address);
      }
      return sum;
    },
    keptLife() {
      const kept = Array.from({ length: KEPT }, () => malloc(SIZE));
      let sum = 0;
      for (let index = 0, turn = 0; index < LIVES; index++) {
        free(kept[turn]);
        const address = malloc(SIZE);
        floats[address >> 2] = index;
        floats[(address >> 2) + 1] = 2;
        sum += floats[address >> 2];
        kept[turn] = address;
        if (++turn === KEPT) turn = 0;
      }
      for (const address of kept) free(address);
      return sum;
    },
    fieldAccess() {
      const at = structs[0];
      for (let index = 0; index < ACCESSES; index++) floats[at] += floats[at + 1] + 1;
    },
    scatteredAccess() {
      for (let round = 0; round < ACCESSES / KEPT; round++) {
        for (let index = 0; index < KEPT; index++) {
          const at = structs[index];
          floats[at] += floats[at + 1] + 1;
        }
      }
    },
    arrayLoop() {
      for (let round = 0; round < ACCESSES / ELEMENTS; round++) {
        for (let index = 0; index < ELEMENTS; index++) {
          const at = array + index * 4;
          floats[at] += floats[at + 1] + 1;
        }
      }
    },
  };
  return { ...runs, initialisedLife: runs.life };
}

/** It is so much slower that it does this part of the lives. */
export const THING_SHARE = 1 / 50;

export function thingMalloc(): Runs {
  const pool = new MemPool({ size: 1 << 20 });
  const floats = new Float32Array(pool.buf);
  const lives = (keep: number) => (): number => {
    const kept = Array.from({ length: keep }, () => pool.malloc(SIZE));
    let sum = 0;
    for (let index = 0; index < LIVES * THING_SHARE; index++) {
      pool.free(kept[index % keep]);
      const address = pool.malloc(SIZE);
      floats[address >> 2] = index;
      floats[(address >> 2) + 1] = 2;
      sum += floats[address >> 2];
      kept[index % keep] = address;
    }
    pool.freeAll();
    return sum;
  };
  return { life: lives(1), keptLife: lives(KEPT) };
}

export function plainObjects(): Runs {
  const make = () => ({ x: 0.5, y: 0.5, z: 0.5, mass: 0.5 });
  const access = (objects: ReturnType<typeof make>[]) => (): void => {
    for (let round = 0; round < ACCESSES / objects.length; round++) {
      for (let index = 0; index < objects.length; index++) objects[index].x += objects[index].y + 1;
    }
  };
  return {
    life() {
      let sum = 0;
      for (let index = 0; index < LIVES; index++) {
        const particle = make();
        particle.x = index;
        particle.y = 2;
        sum += particle.x;
      }
      return sum;
    },
    keptLife() {
      const kept = Array.from({ length: KEPT }, make);
      let sum = 0;
      for (let index = 0, turn = 0; index < LIVES; index++) {
        const particle = make();
        particle.x = index;
        particle.y = 2;
        sum += particle.x;
        kept[turn] = particle;
        if (++turn === KEPT) turn = 0;
      }
      return sum;
    },
    scatteredAccess: access(Array.from({ length: KEPT }, make)),
    arrayLoop: access(Array.from({ length: ELEMENTS }, make)),
  };
}
