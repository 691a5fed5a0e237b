/** Mostly small, sometimes just around a power of two or a page multiple, and rarely very large. */
export function randomSize(random: (bound: number) => number): number {
  const choice = random(1000);
  if (choice < 550) return random(130);
  if (choice < 800) return random(1 << (8 + random(5)));
  if (choice < 880) return Math.max((1 << (3 + random(14))) + random(3) - 1, 0);
  if (choice < 940) return (1 + random(40)) * 1024 - 16 * random(8) + random(3) - 1;
  return random(choice < 998 ? 100_000 : 1_500_000);
}
