/** What a section of the benchmark reports. */
export interface Table {
  title: string;
  columns: string[];
  rows: (string | number)[][];
  /** Set if a figure is past its limit, which makes the benchmark exit with 1. */
  hasFailed?: boolean;
}

export function median(values: number[]): number {
  return values.toSorted((a, b) => a - b)[values.length >> 1];
}

export function geometricMean(values: number[]): number {
  return Math.exp(values.reduce((sum, value) => sum + Math.log(value), 0) / values.length);
}

export function milliseconds(run: () => unknown): number {
  const start = performance.now();
  run();
  return performance.now() - start;
}

/**
 * Runs the contestants in turn, round after round, so that a slow moment of the machine falls on
 * all of them. Returns each one's median time in milliseconds. The first rounds only warm up.
 */
export function interleaved<Name extends string>(
  contestants: Record<Name, () => unknown>,
  rounds = 9,
  warmUps = 2,
): Record<Name, number> {
  const entries = Object.entries<() => unknown>(contestants);
  const times = entries.map((): number[] => []);
  for (let round = 0; round < warmUps + rounds; round++) {
    for (let turn = 0; turn < entries.length; turn++) {
      const index = (round + turn) % entries.length;
      const time = milliseconds(entries[index][1]);
      if (round >= warmUps) times[index].push(time);
    }
  }
  const medians = entries.map(([name], index) => [name, median(times[index])]);
  return Object.fromEntries(medians);
}

/** Gives the engine's optimising compiler, which has a thread of its own, time to finish. */
export function settle(): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, 100));
}

export function mapValues<From, To>(
  record: Record<string, From>,
  convert: (value: From, name: string) => To,
): Record<string, To> {
  const entries = Object.entries(record).map(([name, value]) => [name, convert(value, name)]);
  return Object.fromEntries(entries);
}

export function times(ratio: number): string {
  return `${ratio.toFixed(2)}×`;
}
