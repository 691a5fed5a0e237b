// The JavaScript workloads, on keyheap. A program has many struct types, so twelve others run first.

import { f32, f64, type Heap, i32, type Owned, struct, u16 } from "keyheap";

export const LIVES = 2_000_000;
export const ACCESSES = 10_000_000;
export const KEPT = 1000;
export const ELEMENTS = 1_000_000;

const Particle = struct("Particle", { x: f32, y: f32, z: f32, mass: f32 });

export function warmOtherTypes(heap: Heap): void {
  const scalars = [f32, i32, f64, u16];
  for (let index = 0; index < 12; index++) {
    const [first, second] = [scalars[index % 4], scalars[index % 3]];
    const Other = struct(`Other${index}`, { [`own${index}`]: first, x: second, y: first });
    const many = heap.allocArray(Other, 16);
    for (let round = 0; round < 20_000; round++) {
      const other = heap.alloc(Other);
      other.value.x = 1;
      other.value.y = other.value.x + many.value.get(round & 15).x;
      other.dispose();
    }
    many.dispose();
  }
}

/** Allocate, write two fields, read one, free. */
export function life(heap: Heap): number {
  let sum = 0;
  for (let index = 0; index < LIVES; index++) {
    const particle = heap.alloc(Particle);
    particle.value.x = index;
    particle.value.y = 2;
    sum += particle.value.x;
    particle.dispose();
  }
  return sum;
}

/** The same, with an initialiser for the two fields. */
export function initialisedLife(heap: Heap): number {
  let sum = 0;
  for (let index = 0; index < LIVES; index++) {
    const particle = heap.alloc(Particle, { x: index, y: 2 });
    sum += particle.value.x;
    particle.dispose();
  }
  return sum;
}

/** The first again, but each is freed only when a thousand newer ones exist. */
export function keptLife(heap: Heap): number {
  const kept: Owned[] = Array.from({ length: KEPT }, () => heap.alloc(Particle));
  let sum = 0;
  for (let index = 0, turn = 0; index < LIVES; index++) {
    kept[turn].dispose();
    const particle = heap.alloc(Particle);
    particle.value.x = index;
    particle.value.y = 2;
    sum += particle.value.x;
    kept[turn] = particle;
    if (++turn === KEPT) turn = 0;
  }
  for (const particle of kept) particle.dispose();
  return sum;
}

/** `a.x += a.y + 1`. */
export function fieldAccess(heap: Heap): () => void {
  const particle = heap.alloc(Particle).value;
  return () => {
    for (let index = 0; index < ACCESSES; index++) particle.x += particle.y + 1;
  };
}

/** The same on each of a thousand structs in turn. */
export function scatteredAccess(heap: Heap): () => void {
  const views = Array.from({ length: KEPT }, () => heap.alloc(Particle).value);
  return () => {
    for (let round = 0; round < ACCESSES / KEPT; round++) {
      for (let index = 0; index < KEPT; index++) {
        const particle = views[index];
        particle.x += particle.y + 1;
      }
    }
  };
}

/** The same on each element of one array. */
export function arrayLoop(heap: Heap): () => void {
  const particles = heap.allocArray(Particle, ELEMENTS).value;
  return () => {
    for (let round = 0; round < ACCESSES / ELEMENTS; round++) {
      for (let index = 0; index < particles.length; index++) {
        const particle = particles.get(index);
        particle.x += particle.y + 1;
      }
    }
  };
}
