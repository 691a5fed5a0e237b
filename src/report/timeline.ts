// Series of memory sizes over time.

import type { MemorySample } from "./memory-report.js";

export const MOST_SAMPLES = 256;

/** Divides the time into equal stretches, and keeps each one's highest sample, and the first and last. */
export function thinTimeline<Sample extends MemorySample>(samples: Sample[]): Sample[] {
  if (samples.length <= MOST_SAMPLES) return samples;
  const [first, last] = [samples[0], samples[samples.length - 1]];
  const stretch = (Math.abs(last.time - first.time) + 1) / (MOST_SAMPLES - 2);
  const highest = new Map<number, Sample>();
  for (const sample of samples.slice(1, -1)) {
    // The system's clock may have been set back or forward.
    const slot = Math.max(
      0,
      Math.min(MOST_SAMPLES - 3, Math.floor((sample.time - first.time) / stretch)),
    );
    if ((sample.liveBytes ?? 0) >= (highest.get(slot)?.liveBytes ?? 0)) highest.set(slot, sample);
  }
  return [first, ...highest.values(), last];
}

/** The total of several memories over time. Each counts at its latest sample. */
export function addTimelines(timelines: MemorySample[][]): MemorySample[] {
  const changes = timelines.flatMap((samples) =>
    samples.map(({ time, memoryBytes, liveBytes = 0 }, index) => ({
      time,
      memoryBytes: memoryBytes - (samples[index - 1]?.memoryBytes ?? 0),
      liveBytes: liveBytes - (samples[index - 1]?.liveBytes ?? 0),
    })),
  );
  const hasLiveBytes = timelines.some((samples) => samples.some((sample) => "liveBytes" in sample));
  let [memoryBytes, liveBytes] = [0, 0];
  const totals = changes
    .sort((a, b) => a.time - b.time)
    .map((change) => {
      memoryBytes += change.memoryBytes;
      liveBytes += change.liveBytes;
      return { time: change.time, memoryBytes, ...(hasLiveBytes && { liveBytes }) };
    });
  return thinTimeline(totals);
}
